"""How a system responds to forces that a basis misses: those of new loads and new parameters.

The response over a time `τ` is one backward Euler step, `τ (I - τ F)⁻¹ force`, with the Jacobian
`F` at a typical state. If stiff, that is the static correction of the mode-acceleration
method, and unlike that it allows rigid-body modes.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device, over_rows, run_compiled, run_once, setup_jit
from symjax.integration.steps.driven import DrivenFullDynamics, DrivingForcing
from symjax.integration.steps.full import FullDynamics, plan_for
from symjax.integration.steps.runge_kutta import FirstOrderStep
from symjax.integration.steps.stepper import Plan, Start
from symjax.integration.tableau import BACKWARD_EULER
from symjax.linalg.pencil import Pencil
from symjax.reduction.enrichment.flexibility import input_effects
from symjax.reduction.model.monitor import Signal, real_numbers
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Training
from symjax.reduction.training.norm import Norm
from symjax.reduction.validity.signals import MissedLoad, NewParameters
from symjax.systems.drive import unlinked
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.stiffness import Stiffness


@dataclasses.dataclass(frozen=True)
class MissedForces:
    """Calibrates the signals of new loads and parameters.

    Attributes:
        scales: The times over which a load may act, in units of the typical time of the training's
            motion.
        probes: The least and the most snapshots at which the effect of parameters is sampled, each
            in one random direction. The most give it to about 20%.
        iterated_probes, tolerance: Where each solve is a Krylov iteration, there are at most so
            many, and they are solved this roughly.
        rate_states: The typical time is taken from at least so many snapshots.
        budget: Within those limits, both samples have so many numbers: 16 MB.
    """

    scales: tuple[float, ...] = (0.25, 1.0, 4.0, 16.0, 64.0)
    probes: tuple[int, int] = (8, 64)
    iterated_probes: int = 8
    tolerance: float = 5e-3
    budget: int = 2_000_000
    rate_states: int = 48

    def signals(self, basis: Basis, training: Training) -> list[Signal]:
        """Return the signals for loads and parameters. Snapshots that do not move give none."""
        run, equations = training.typical, training.system.equations
        parameters = sum(leaf.size for leaf in run.args if leaf.dtype.kind == "f")
        if equations.loads is None and not parameters:
            return []
        mean, rate = self._mean_and_rate(basis, training)
        if not 0 < float(rate) < np.inf:
            return []
        # The mean of bent shapes is compressed, and may be far past buckling.
        state = jax.device_put(run.x0) if equations.geometrically_nonlinear else mean

        def plan(time: float, solves: int) -> Plan:
            return plan_for(training.system.for_steps(), 2 * time, solves, state)

        def respond(function: Any, time: float, plan: Plan, *arguments: Any) -> np.ndarray:
            start = Start(state, *jax.device_put((run.ts[0], np.asarray(time, float_dtype()))))
            given = training.system.for_steps(), run.args, basis, start, plan, *arguments
            iterated = plan.solver == "krylov"
            found = (run_compiled if iterated else run_once)(function, *given)
            # A solve that fails leaves the signal without this evidence.
            return np.nan_to_num(np.asarray(found), posinf=0, neginf=0)

        signals: list[Signal] = []
        if equations.loads is not None:
            times = np.array(self.scales, float_dtype()) / float(rate)
            if (pencil := _pencil(training, times)) is not None:
                method = _assembled_responses if equations.drive is None else _driven_responses
                found = method(training, basis, pencil, times.astype(float))
                responses = [_triangle(x) for x in found]
            else:
                count = equations.loads.shape[1]
                responses = [respond(_load_response, x, plan(x, count)) for x in times]
            signals.append(MissedLoad(*jax.device_put((times, np.stack(responses)))))
        if parameters:
            count = int(np.clip(self.budget // parameters, *self.probes))
            time = np.asarray(1 / float(rate), float_dtype())
            if (chosen := plan(float(time), count)).solver == "krylov":
                count = min(count, self.iterated_probes)
            sensitivity = respond(
                _sensitivity, float(time), chosen, _probes(training, basis, count)
            )
            values = np.stack([np.asarray(real_numbers(each.args)) for each in training.runs])
            fields = values.min(axis=0), values.max(axis=0), sensitivity, time
            signals.append(NewParameters(*jax.device_put(fields)))
        return signals

    def _mean_and_rate(self, basis: Basis, training: Training) -> tuple[Array, Any]:
        """Return the mean state of the typical run, and its speed over its spread, in `q`."""
        run = training.typical
        if run.matrix is not None:
            # The coordinates of a proxy have the mass 1.
            q, p = np.split(run.stored, 2, axis=1)
            spread = np.linalg.norm(q - q.mean(axis=0)) or np.inf
            return on_device(run.matrix @ run.stored.mean(axis=0)), np.linalg.norm(p) / spread
        count = max(self.rate_states, self.budget // run.xs.shape[1])
        rows, weights = sample_times([run.coordinates(basis)], count)
        xs = run.xs if len(rows) == len(run.ts) else run.at(rows)
        given = training.system.equations, run.args, training.norm, xs, run.ts[rows]
        return _mean_and_rate(*given, (weights / weights.sum()).astype(xs.dtype))


def _pencil(training: Training, times: np.ndarray) -> Pencil | None:
    """Return the matrices at the start, if the responses are best found from them on the host."""
    equations, run = training.system.equations, training.typical
    at_hand = (
        training.pencil is not None or equations.assembly is not None or equations.band is None
    )
    if equations.drive is None and (equations.time_dependent or not at_hand):
        return None
    mass = equations.known_mass(run.args)
    if mass.constrains and equations.drive is None:
        return None
    if training.pencil is not None:
        return training.pencil
    matrices = Stiffness(equations, run.args).at(run.x0[: equations.layout.n]), mass.sparse()
    stiffness, masses = (unlinked(x, equations.drive) for x in matrices)
    return Pencil.of(stiffness, masses, float(np.median(times)) ** -2)


def _assembled_responses(
    training: Training, basis: Basis, pencil: Pencil, times: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield what `_load_response` solves for, from matrices on the host, with no compilation."""
    equations = training.system.equations
    moved, pushed = np.split(np.asarray(run_once(_missed_loads, equations, basis), float), 2)
    forces = pushed - times[:, None, None] * (pencil.stiffness @ moved)
    for time, velocity in zip(
        times, pencil.responses(_damping(equations), times, forces), strict=True
    ):
        yield time * np.vstack([moved + time * velocity, pencil.mass @ velocity])


def _driven_responses(
    training: Training, basis: Basis, pencil: Pencil, times: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the same where inputs also move unknowns: what the basis misses of each response."""
    run, equations = training.typical, training.system.equations
    n, drive = equations.layout.n, equations.drive
    assert drive is not None
    forces, moved = input_effects(equations, run.x0[:n], run.args)
    # A basis in which a driven unknown stands still misses all that its input does.
    still = ~np.asarray(basis.matrix)[np.asarray(drive.unknowns)].any(axis=1)
    lost = np.asarray(drive.gains)[still].any(axis=0)
    responses = pencil.responses(_damping(equations), times, np.stack([forces] * len(times)))
    for time, response in zip(times, responses, strict=True):
        states = np.pad(moved + time**2 * response, ((0, n), (0, 0)))
        yield np.where(
            lost, states, run_once(Basis.complement, basis, states.astype(float_dtype()))
        )


def _damping(equations: Equations) -> sp.csr_array:
    if equations.damping is None:
        return sp.csr_array((equations.layout.n,) * 2)
    return unlinked(equations.damping.sparse(), equations.drive)


def _triangle(responses: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.nan_to_num(responses), mode="r"), float_dtype())


def _missed_loads(equations: Equations, basis: Basis) -> Array:
    assert equations.loads is not None
    return basis.complement(jax.vmap(equations.impulse, 1, 1)(equations.loads))


def _probes(training: Training, basis: Basis, count: int) -> tuple:
    """Return snapshots with their times and parameters, and a random direction for each.

    The directions are scaled so that a vector's products with them have the length of the vector,
    relative to the run's largest state.
    """
    rng, probes = np.random.default_rng(0), []
    runs = training.runs[:count]
    for number, run in enumerate(runs):
        own, peak = len(range(number, count, len(runs))), run.peak or 1
        sample = sample_times([run.coordinates(basis)], own, rng)
        # A run with fewer states than probes repeats them.
        rows, weights = (np.resize(x, own) for x in sample)
        for row, share in zip(rows, weights / (weights.sum() * len(runs)), strict=True):
            x = run.at(row)
            direction = rng.choice([-1, 1], len(x)) * share**0.5 / peak
            probes.append((x, run.ts[row], run.args, direction.astype(x.dtype)))
    return jax.tree.map(lambda *rows: np.stack(rows), *probes)


@setup_jit
def _mean_and_rate(
    equations: Equations, args: Leaves, norm: Norm, xs: Array, ts: Array, shares: Array
) -> tuple[Array, Array]:
    mean = shares @ xs

    def row(pair: tuple[Array, Array]) -> Array:
        return norm.squares(jnp.stack([equations.field(*pair, args), pair[0] - mean]))[:, 0]

    speed, spread = shares @ over_rows(row, (xs, ts), len(mean))
    return mean, jnp.sqrt(speed / spread)


def _load_response(
    equations: Equations, args: Leaves, basis: Basis, start: Start, plan: Plan
) -> Array:
    """Return a small matrix `R` for which `‖R u‖` is the length of the response to `u`."""
    stepper = FullDynamics(equations, args, None).runge_kutta(BACKWARD_EULER, start, plan)
    missed = _missed_loads(equations, basis)
    responses = jax.lax.map(lambda x: stepper.respond(start.dt * x, start.x, start.t), missed.T)
    return jnp.linalg.qr(responses.T, mode="r")


def _sensitivity(
    equations: Equations, args: Leaves, basis: Basis, start: Start, plan: Plan, probes: tuple
) -> Array:
    """Return the derivative in the parameters of the response along each probe."""
    dynamics = FullDynamics(equations, args, None)
    if equations.drive is not None:
        at_rest = DrivingForcing(None, equations.drive.gains, start.t, start.t, start.dt)
        dynamics = DrivenFullDynamics.of(equations, args, at_rest)
    stepper = dynamics.runge_kutta(BACKWARD_EULER, start, plan)
    if isinstance(stepper, FirstOrderStep):
        stepper = dataclasses.replace(stepper, tolerance=MissedForces.tolerance)

    def row(probe: tuple) -> Array:
        x, t, args, direction = probe
        weights = start.dt * stepper.respond(direction, start.x, start.t, transpose=True)

        def response(args: Leaves) -> Array:
            return weights @ basis.complement(equations.field(x, t, args)[:, None])[:, 0]

        return real_numbers(jax.tree.leaves(eqx.filter_grad(response)(args)))

    return jax.lax.map(row, probes)
