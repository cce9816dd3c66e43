import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import bump, pendulums

SETTINGS = {"dt": 0.05, "t_end": 10.0, "save_every": 2}


@pytest.fixture(scope="module")
def case():
    full = sj.simulate(pendulums(), bump(24), **SETTINGS)
    basis = sj.cotangent_lift(full, 12)
    rom = sj.reduce(pendulums(), full.xs, basis=basis, hyper=sj.Quadrature(points=12))
    yield full, rom, sj.compare(pendulums(), rom, bump(24), **SETTINGS)
    pyplot.close("all")


def test_curves_hold_the_numbers_of_the_basis_and_the_report(case):
    full, rom, report = case
    values = np.linalg.svd(np.vstack([full.q, full.p]), compute_uv=False)[:6]
    assert_allclose(sj.plots.singular_values(rom).lines[0].get_ydata(), values / values[0])
    assert_allclose(sj.plots.error_over_time(report).lines[0].get_ydata(), report.errors)
    change = sj.plots.energy(full, report).lines[0].get_ydata()
    assert_allclose(change, full.energy / full.energy[0] - 1, atol=1e-15)
    assert_allclose(
        sj.plots.error_against_dim([report]).lines[0].get_xydata(), [[12, report.error]]
    )


def test_pictures_of_runs_and_points(case):
    full, rom, _ = case
    reduced = sj.simulate(rom, bump(24), **SETTINGS)
    difference = sj.plots.side_by_side(full, reduced)[2].collections[0].get_array()
    assert_allclose(difference, reduced.q - full.q)
    plane = np.column_stack(np.divmod(np.arange(24), 6))
    assert sj.plots.side_by_side(full, reduced, plane)[0].get_title() == "full, t = 10"
    assert len(sj.plots.sampled_points(rom, plane).collections[0].get_offsets()) == rom.num_points


def test_what_cannot_be_plotted_is_explained(case):
    with pytest.raises(ValueError, match="no history"):
        sj.plots.history(case[1])
    with pytest.raises(ValueError, match="each of the 24 rows"):
        sj.plots.sampled_points(case[1], np.arange(5))
