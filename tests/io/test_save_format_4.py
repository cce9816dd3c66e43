"""Files of format version 4 must open in every release, and mean what they meant."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.io.saved.files import load_file

FOLDER = Path(__file__).parent / "format_4"


def test_a_learned_model():
    # It was learned from `q = cos(√k t)` and its velocity, at k = 1, 2 and 4.
    rom = sj.load(FOLDER / "learned.symjax")
    run = sj.simulate(rom, [0.5, 0], dt=0.001, t_end=2.0, args={"k": 3.0})
    angles = 3**0.5 * run.ts
    assert_allclose(run.xs, 0.5 * np.c_[np.cos(angles), -(3**0.5) * np.sin(angles)], atol=1e-4)
    assert "state [q; v]" in repr(rom)
    for start, k, cause in ((3, 3.0, "larger than any"), (0.5, 5.0, "parameters lie outside")):
        with pytest.warns(sj.SymjaxWarning, match=cause):
            sj.simulate(rom, [start, 0], dt=0.001, t_end=2.0, args={"k": k})


def test_a_solids_model_has_its_mesh_and_map():
    dofs, mesh = load_file(FOLDER / "square.symjax").places
    assert sorted(mesh.points.tolist()) == [[0, 0, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0]]
    assert [(name, sorted(nodes[0])) for name, nodes in mesh.cells] == [("quad", [0, 1, 2, 3])]
    assert dofs.index(3, "y") == 5
