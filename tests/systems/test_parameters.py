import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import symjax as sj

STATE = np.array([1.0, 2.0, 3.0, 0.0, 0.0, 0.0])
DEFAULTS = {"spring": {"k": 2, "rest": np.zeros(3)}, "site": 0, "loaded": False, "name": "a"}


def hamiltonian(q, p, args):
    spring = args["spring"]
    load = jnp.where(args["loaded"], q[args["site"]], 0)
    return p @ p + spring["k"] * jnp.sum((q - spring["rest"]) ** 2) + load


@pytest.fixture(scope="module")
def system():
    return sj.HamiltonianSystem(hamiltonian, 3, args=DEFAULTS)


@pytest.mark.parametrize(
    ("args", "energy"),
    [
        (None, 28),
        ({"spring": {"k": 0.5}}, 7),
        ({"spring": {"rest": [1, 1, 1]}}, 10),
        ({"loaded": True, "site": 2}, 31),
    ],
)
def test_a_dictionary_names_only_what_changes(system, args, energy):
    assert system.energy(STATE, args) == energy


def test_gradient_in_a_parameter(system):
    slope = jax.jit(jax.grad(lambda rest: system.energy(STATE, {"spring": {"rest": rest}})))
    assert_allclose(slope(np.zeros(3)), -4 * STATE[:3])


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ({"spring": {"c": 1}}, r"args\['spring'\] names \['c'\], but the parameters are"),
        ({"spring": 1.0}, "must have the structure of the system's defaults"),
        ({"spring": {"k": np.ones(2)}}, r"\['k'\] has shape \(2,\).*use jax.vmap"),
        ({"spring": {"k": np.nan}}, r"\['k'\] holds NaN"),
        ({"spring": {"k": "stiff"}}, "must be a number or an array"),
        ({"site": 0.5}, "default of the wider type"),
        ({"name": "b"}, "fixed with the system. Build another"),
    ],
)
def test_bad_values(system, args, message):
    with pytest.raises(ValueError, match=message):
        system.energy(STATE, args)


@pytest.mark.parametrize(
    ("args", "error", "message"),
    [
        ([np.nan], ValueError, r"args\[0\] holds NaN"),
        ([sp.eye_array(3)], TypeError, "SciPy sparse matrix.*from_scipy_sparse"),
        ([3], TypeError, "keep sizes and loop counts outside"),
    ],
)
def test_bad_defaults(args, error, message):
    with pytest.raises(error, match=message):
        sj.HamiltonianSystem(lambda q, p, a: sum(q[i] for i in range(a[0])), 3, args=args)


def test_values_for_a_system_without_parameters():
    with pytest.raises(ValueError, match="has no parameters.*`args=`"):
        sj.HamiltonianSystem(lambda q, p: p @ p, 3).energy(STATE, {"k": 1.0})
