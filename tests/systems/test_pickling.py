"""Systems, models and runs can be sent to other processes."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import symjax as sj
from tests.helpers import bump, cosine_basis, laplacian, pendulums

N = 24


def sorted_springs(q, p, t):
    return p @ p / 2 + jnp.cos(t) * jnp.sum(jnp.diff(jnp.sort(q)) ** 2)


SYSTEMS = {
    "closure": pendulums,
    "operation without a name": lambda: sj.HamiltonianSystem(sorted_springs, N),
    "structure": lambda: sj.structural_system(laplacian(N), 2.0, loads=np.ones(N)),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_copy_has_the_same_equations(kind):
    system = SYSTEMS[kind]()
    rom = sj.reduce(system, None, basis=cosine_basis(N, 6), hyper=None)
    for model, x in ((system, bump(N)), (rom, np.arange(6.0))):
        copy = pickle.loads(pickle.dumps(model))
        assert_array_equal(copy.vector_field(x, t=1.0), model.vector_field(x, t=1.0))


def test_a_scenario_and_its_trajectory_pickle_with_a_lambda_for_their_forcing():
    scenario = sj.Scenario(np.zeros(2 * N), dt=0.1, t_end=1.0, forcing=lambda t: 3 * t)
    for original in (scenario, scenario.run(SYSTEMS["structure"]())):
        assert pickle.loads(pickle.dumps(original)).forcing(2.0) == 6
