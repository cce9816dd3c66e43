"""Files of format version 6 must open in every release, and mean what they meant."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj

FOLDER = Path(__file__).parent / "format_6"
FACTS = ("poor", "ran_full_model", "ground_motion")


def facts(rom):
    return [getattr(rom.provenance, name) for name in FACTS]


def test_a_model_that_was_trained_on_a_full_run():
    # The lower mode of K = [2, -1; -1, 2], with unit masses, has ω = 1.
    rom = sj.load(FOLDER / "mode.symjax")
    run = sj.simulate(rom, [1, 1, 0, 0], dt=0.001, t_end=3.0)
    assert_allclose(run.q[-1], [np.cos(3)] * 2, atol=1e-6)
    assert facts(rom) == [False, True, False]


@pytest.mark.parametrize(
    ("note", "fact"),
    [
        ("poor: it does not follow its training runs", "poor"),
        ("ran the full model, since that is sooner done", "ran_full_model"),
        ("its input is the acceleration of the ground along x", "ground_motion"),
    ],
)
@pytest.mark.parametrize("version", [5, 6])
def test_only_earlier_versions_have_their_facts_in_their_notes(tmp_path, note, fact, version):
    path = tmp_path / "model.symjax"
    with zipfile.ZipFile(FOLDER / "mode.symjax") as old, zipfile.ZipFile(path, "w") as new:
        document = json.loads(old.read("symjax.json")) | {"version": version}
        document["content"] |= {"notes": [note], "facts": dict.fromkeys(FACTS, False)}
        if version == 5:
            del document["content"]["facts"]
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "symjax.json" else old.read(name))
    assert facts(sj.load(path)) == [version == 5 and name == fact for name in FACTS]
