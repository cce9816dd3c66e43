"""A change of units changes neither what is read from an energy nor what the check catches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from symjax.terms.analysis import agrees, analyse
from symjax.terms.verification.checking import verify
from symjax.terms.verification.scales import sweep

N = 12
EPS = np.finfo(float).eps
# A length, an energy and a mass: natural units, atoms in SI, and a continent in SI.
UNITS = [(1.0, 1.0, 1.0), (1e-10, 1.6e-19, 6.6e-26), (1e6, 1e20, 1e15), (0.02, 1.0, 1.0)]


def bonds(x):
    return jnp.roll(x, -1) - x


POTENTIALS = {
    "toda": lambda x: jnp.exp(-bonds(x)) + bonds(x) - 1,
    "morse": lambda x: (1 - jnp.exp(-bonds(x))) ** 2,
    "lennard_jones": lambda x: jnp.diff(x) ** -12 - 2 * jnp.diff(x) ** -6,
    "cosh": lambda x: jnp.cosh(bonds(x)),
    "high_power": lambda x: bonds(x) ** 2 + bonds(x) ** 30,
    "weak_cosine": lambda x: 1e4 * bonds(x) ** 2 - jnp.cos(x),
    "contact": lambda x: bonds(x) ** 2 + jnp.maximum(x - 1, 0) ** 2,
}


def read(energy, *args):
    args = [np.asarray(x) for x in args]
    return analyse(jax.make_jaxpr(energy)(np.zeros(N), np.zeros(N), *args), (N, N), args)


def verdict(function, reading, args):
    return verify(function.original, reading.energy, reading.split, (N, N), args)


@pytest.mark.parametrize("potential", POTENTIALS.values(), ids=POTENTIALS)
def test_split_holds_and_a_wrong_one_fails_in_any_units(potential):
    def energy(q, p, length, depth, mass):
        return p @ p / (2 * mass) + depth * jnp.sum(potential(q / length))

    found = read(energy, *UNITS[1])
    (term,) = found.split.terms
    assert found.lumped and term.local is not None
    # The first row reads the inputs of the second.
    index = term.local.index.at[0].set(term.local.index[1])
    wrong = eqx.tree_at(lambda x: x.split.terms[0].local.index, found, index)
    for units in UNITS:
        assert all(verdict(found, found, units)), units
        assert not verdict(found, wrong, units).split, units


def test_false_claims_about_the_kinetic_energy_fail_in_any_units():
    def energy(q, p, length, depth, mass, coupling, quartic, shear):
        x, y = q / length, p / jnp.sqrt(mass * depth)
        kinetic = y**2 * (1 + coupling * x**2) + quartic * y**4 + shear * y * jnp.roll(y, 1)
        return depth * jnp.sum(x**2 + kinetic)

    found = read(lambda q, p, *x: energy(q, p, *x[:3], *(x[3] > 0)), *UNITS[0], np.ones(3))
    for units in UNITS:
        claims = [verdict(found, found, [*units, 2 * x - 1]) for x in (np.zeros(3), *np.eye(3))]
        assert [sum(claim) for claim in claims] == [4, 1, 2, 3], units


@pytest.mark.parametrize(
    "history", [lambda t: jnp.expm1(t), lambda t: jnp.where(t > 5, 1.0, 0.0), lambda t: t]
)
def test_parameter_with_a_default_of_zero_is_probed_on_its_own_scale(history):
    def energy(q, p, period, t):
        return p @ p + q @ q + history(t / period) * jnp.sum(jnp.cos(q))

    found = read(energy, 1.0, 0.0)
    index = jnp.zeros_like(found.split.terms[0].local.index)
    wrong = eqx.tree_at(lambda x: x.split.terms[0].local.index, found, index)
    for period in (1e-15, 1.0, 1e12):
        assert all(verdict(found, found, [period, 0.0]))
        assert not verdict(found, wrong, [period, 0.0]).split


def test_overflow_is_no_mismatch():
    found = read(lambda q, p: p @ p + jnp.sum(POTENTIALS["toda"](q)))
    q = np.outer([50, 64.4, 64.5, 100], np.arange(N))
    assert agrees(found.original, found.energy, found.split, q, np.ones_like(q), [])


@pytest.mark.parametrize("length", [1e-10, 1.0, 1e6])
def test_knee_is_at_the_length_of_the_force_and_rounding_makes_none(length):
    def knees(force):
        def change(amplitude):
            return force(amplitude * np.array([1, -0.7]) / length)

        return np.array(sweep(change, EPS, may_be_linear=False, upwards=True).found) / length

    (knee,) = knees(lambda x: np.exp(x) - 1)
    assert 0.1 < knee < 10
    assert (knees(lambda x: (1 + x) - 1) > np.sqrt(EPS)).all()


def test_loop_that_counts_up_to_the_state_is_not_run_far_out():
    def cell(x):
        return jax.lax.while_loop(lambda k: k < x, lambda k: k + 1, 0.0)

    found = read(lambda q, p: p @ p + q @ q * cell(jax.lax.stop_gradient(q[0])))
    assert found.lumped
