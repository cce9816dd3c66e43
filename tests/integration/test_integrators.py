import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import symjax as sj
from tests.helpers import INTEGRATORS, bump, error, name, pendulums, poisson_matrix, rotors

N = 3
ORDERS = {"SymplecticEuler": 1, "StormerVerlet": 2, "ImplicitMidpoint": 2, "GaussLegendre4": 4}


def exact_flow(system, x0, time):
    def field(_, x):
        return np.asarray(system.vector_field(x))

    return solve_ivp(field, (0, time), x0, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("make", [pendulums, rotors])
@pytest.mark.parametrize("integrator", INTEGRATORS, ids=name)
def test_order(make, integrator):
    system, x0 = make(N), bump(N)

    def error_of_two_steps(dt):
        run = sj.simulate(system, x0, dt=dt, t_end=2 * dt, integrator=integrator)
        return error(run.xs[-1], exact_flow(system, x0, 2 * dt))

    # A fixed number of steps shows the local error, whose order is higher by one.
    slope = np.log2(error_of_two_steps(0.02) / error_of_two_steps(0.01))
    assert slope == pytest.approx(ORDERS[name(integrator)] + 1, abs=0.15)


@pytest.mark.parametrize("integrator", INTEGRATORS, ids=name)
def test_a_step_of_a_system_that_is_not_separable_is_symplectic(integrator):
    def step(x):
        return sj.simulate(rotors(N), x, dt=0.3, t_end=0.3, integrator=integrator).xs[-1]

    jacobian, poisson = jax.jit(jax.jacfwd(step))(bump(N)), poisson_matrix(2 * N)
    assert_allclose(jacobian.T @ poisson @ jacobian, poisson, atol=1e-11)


@pytest.mark.parametrize("integrator", INTEGRATORS, ids=name)
def test_diffeqsolve_takes_the_same_steps(integrator):
    system, x0 = rotors(N), jnp.asarray(bump(N))
    term = diffrax.ODETerm(lambda t, x, args: system.vector_field(x))
    solution = diffrax.diffeqsolve(term, integrator, 0, 0.25, 0.125, x0, max_steps=4)
    run = sj.simulate(system, x0, dt=0.125, t_end=0.25, integrator=integrator)
    assert_allclose(solution.ys[-1], run.xs[-1], atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(diffrax.Tsit5(), 1e-10), (diffrax.SemiImplicitEuler(), 2e-2)],
    ids=name,
)
def test_diffrax_solvers_serve_as_baselines(solver, tolerance):
    run = sj.simulate(pendulums(N), bump(N), dt=0.01, t_end=1.0, integrator=solver)
    assert error(run.xs[-1], exact_flow(pendulums(N), bump(N), 1.0)) < tolerance


def test_an_integrator_class_is_refused():
    with pytest.raises(TypeError, match="Add the parentheses"):
        sj.simulate(pendulums(N), bump(N), dt=0.1, t_end=1, integrator=sj.StormerVerlet)
