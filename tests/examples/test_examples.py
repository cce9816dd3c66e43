import numpy as np
import pytest

import symjax as sj
from tests.helpers import error, may_leave


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_an_antikink_travels_under_each_boundary(boundary):
    example = sj.examples.sine_gordon(300, length=30.0, boundary=boundary, anti=True)
    run = sj.simulate(*example, dt=0.05, t_end=20.0, save_every=40, integrator=sj.StormerVerlet())
    assert error(run, sj.examples.antikink(example.grid, run.ts)) < 1e-3


@pytest.mark.parametrize(("boundary", "ends"), [("periodic", 1), ("dirichlet", 1), ("neumann", 0)])
def test_the_boundaries_of_the_wave(boundary, ends):
    system, _ = sj.examples.linear_wave(10, c=0.1, boundary=boundary)
    # The first point alone is displaced, which stretches one inner spring and any at the end.
    assert system.energy(np.eye(20)[0]) == pytest.approx((1 + ends) / 2)


@pytest.mark.parametrize(
    ("make", "size"),
    [(sj.examples.nonlinear_schrodinger, 256), (sj.examples.nonlinear_wave_2d, 32)],
)
@pytest.mark.slow
def test_fields_reduce_with_no_hints(make, size):
    example = make(size)
    settings = {"dt": 0.02, "t_end": 6.0, "save_every": 3}
    full = sj.simulate(*example, **settings)
    rom = sj.reduce(example.system, full, dim=30)
    assert rom.num_points < example.system.n / 2
    assert error(sj.simulate(rom, example.x0, **settings), full) < 0.02


@pytest.mark.slow
@may_leave
def test_a_protein_needs_a_tenth_of_its_bonds(data):
    atoms = [x for x in (data / "1ake.pdb").read_text().splitlines() if x.startswith("ATOM")]
    points = [[x[30:38], x[38:46], x[46:54]] for x in atoms if x[12:16] == " CA " and x[21] == "A"]
    example = sj.examples.elastic_network(np.array(points, float))
    settings = example.settings | {"integrator": sj.StormerVerlet()}
    full = sj.simulate(*example, **settings)
    basis = sj.cotangent_lift(full, 30)
    exact, sampled = (sj.reduce(example.system, full, basis=basis, hyper=x) for x in (None, "auto"))
    assert exact.num_points == 5105 and sampled.num_points <= 510
    errors = [error(sj.simulate(x, example.x0, **settings), full) for x in (exact, sampled)]
    assert errors[1] < 1.1 * errors[0] < 0.2
