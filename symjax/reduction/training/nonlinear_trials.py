"""Runs of nonlinear models in NumPy. A few thousand steps take less time than compiling them."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from symjax.compiling import float_dtype, on_device, on_host
from symjax.integration.conserving import BENDING, ENERGY_ULPS, EnergyConserving
from symjax.integration.forcing import inputs_at
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.newton.iterations import Iteration
from symjax.integration.run.balance import PowerBalance
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import Scenario, prepare
from symjax.integration.steps.collocation import GaussStep
from symjax.integration.steps.driven import DrivingForcing
from symjax.reduction.model.host_energies import HostEnergy
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, Term
from symjax.reduction.training.linear_trials import LinearRun
from symjax.terms.graph.host_density import block_rows


@dataclasses.dataclass
class NonlinearRun:
    """The steps `Δ = dt S ḡ + sourceₙ` of a `linear` run whose energy has further `terms`.

    Here `ḡ` is the gradient at the midpoint of the step, or else the discrete gradient of
    `EnergyConserving`. Each step is solved by modified Newton's method. This has no line search: a
    run that needs one, or that gains energy, is left to the compiled integrators.

    Attributes:
        shifts: What moving supports add to the state, at each half step.
        max_calls: The steps, times the blocks of rows in each, that take as long in the trials of
            one search as compiling a run does.
        slow, many: The Jacobian is renewed at a slower rate of convergence than this, and after a
            step of more iterations than that.
        iterations: A cap for one step.
        balance_checks: The energy is checked at so many times.
    """

    linear: LinearRun
    terms: list[HostEnergy]
    shifts: np.ndarray
    max_calls: ClassVar[int] = 6000
    slow: ClassVar[float] = 0.1
    many: ClassVar[int] = 4
    iterations: ClassVar[int] = 30
    balance_checks: ClassVar[int] = 32

    @staticmethod
    def of(rom: ReducedSystem, scenario: Scenario) -> "NonlinearRun | None":
        """Return the run of a time-independent model, if the host can make it sooner."""
        known = type(scenario.integrator) in (ImplicitMidpoint, EnergyConserving)
        steps, canonical = scenario.grid.steps, rom.layout.canonical and rom.structure.symplectic
        if not (known and canonical and steps <= NonlinearRun.max_calls):
            return None
        run, terms = prepare(scenario, rom), []
        operands = [*run.args, on_device(0.0)]
        for term in (x for x in rom.hamiltonian.terms if not x.linear):
            if not isinstance(found := _by_rows(rom, term, steps).on_host(operands), HostEnergy):
                return None
            terms.append(found)
        if steps * sum(term.calls for term in terms) > NonlinearRun.max_calls:
            return None
        linear = LinearRun.of(rom, scenario, GaussStep())
        if rom.structure.drive is None:
            return NonlinearRun(linear, terms, np.zeros((2 * steps + 1, rom.dim)))
        linear, shifts = _driven(linear, rom, run)
        return NonlinearRun(linear, terms, shifts)

    def __post_init__(self) -> None:
        scenario, self.eps = self.linear.scenario, float(np.finfo(float_dtype()).eps)
        self.conserving = isinstance(scenario.integrator, EnergyConserving)
        self.motion, self.factors = scenario.dt * self.linear.structure, None
        self.quartic = all(term.quartic for term in self.terms)
        # A step is solved to about 12 digits, and to 8 if a sample limits the accuracy anyway.
        self.tolerance = self.eps ** (0.5 if any(x.approximate for x in self.terms) else 0.75)

    @np.errstate(all="ignore")
    def states(self) -> np.ndarray | None:
        """Return the saved ones; `None` if a step is not solved, or the energy does not balance."""
        linear, steps = self.linear, self.linear.scenario.grid.steps
        sources = np.zeros((steps, len(linear.start)))
        if linear.inputs is not None:
            sources = linear.scenario.dt * linear.inputs @ linear.loads.T
        states, gradients = np.tile(linear.start, (steps + 1, 1)), np.zeros_like(sources)
        changes, sizes = [0 * linear.start] * 3, (0.0, 0.0)
        for n in range(steps):
            x = states[n] + self.shifts[2 * n + 1]
            # The last three changes are extrapolated by a parabola.
            guess = 3 * (changes[0] - changes[1]) + changes[2]
            found = self._solved(x, guess, sources[n], sizes)
            found = found or self._solved(x, 0 * x, sources[n], sizes)
            if found is None:
                return None
            change, gradients[n], sizes = found
            states[n + 1], changes = states[n] + change, [change, *changes[:2]]
        states += self.shifts[::2]
        if not self._balanced(states, gradients):
            return None
        return states[linear.scenario.grid.saved_steps()]

    def half_step(self, z: np.ndarray) -> np.ndarray:
        """Return `dt S H / 2`, where `H` is the Hessian at `z`."""
        return self.motion @ sum((term.hessian(z) for term in self.terms), self.linear.hessian) / 2

    def _solved(
        self, x: np.ndarray, change: np.ndarray, source: np.ndarray, sizes: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]] | None:
        """Return the change over one step, its `ḡ`, and the largest `‖q‖²` and `‖p‖²` so far."""
        before, age = math.inf, 1
        start = self._gradient(x) if self.conserving else x
        for iteration in range(self.iterations):
            if self.factors is None:
                self.factors, age = self._factorised(x, change), 0
            if self.conserving:
                mean = self._mean_gradient(x, change, start)
            else:
                mean = self._gradient(x + change / 2)
            correction = lapack.dgetrs(*self.factors, self.motion.dot(mean) + source - change)[0]
            size, reached = _relative(correction, x + change + correction, sizes)
            rate, age = size / before if iteration else 1.0, age + 1
            fresh = age <= 2  # The Jacobian is from this iteration or the last.
            at_rounding = fresh and iteration and rate > Iteration.stall and size <= self.eps**0.5
            if size * min(rate, 1) <= self.tolerance or at_rounding:
                self.factors = None if iteration >= self.many else self.factors
                return change + correction, mean, reached
            if not size < math.inf:
                break
            # A growing correction by an old Jacobian is dropped, and made again by a new one.
            if rate <= 1 or fresh:
                change, before = change + correction, size
            too_slow = iteration and age > 1 and rate > self.slow
            if too_slow:
                self.factors = None
        self.factors = None
        return None

    def _factorised(self, x: np.ndarray, change: np.ndarray) -> Any:
        # The end of a step moves its later part most, whose centroid is at two thirds.
        z = x + (2 / 3 if self.conserving else 1 / 2) * change
        return lapack.dgetrf(np.eye(len(x)) - self.half_step(z))[:2]

    def _energy(self, z: np.ndarray) -> float:
        quadratic = z @ (self.linear.hessian @ z / 2 + self.linear.gradient)
        return float(quadratic + sum(term.value(z) for term in self.terms))

    def _gradient(self, z: np.ndarray) -> np.ndarray:
        gradient = self.linear.hessian.dot(z) + self.linear.gradient
        for term in self.terms:
            gradient += term.gradient(z)
        return gradient

    def _mean_gradient(self, x: np.ndarray, change: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return what `conserving.discrete_gradient` does, given the gradient at `x`."""
        middle, last = self._gradient(x + change / 2), self._gradient(x + change)
        mean = (first + 4 * middle + last) / 6
        if self.quartic:
            return mean
        before, after, swing = self._energy(x), self._energy(x + change), last - first
        scale = abs(before) + abs(after) + abs(mean) @ (abs(x) + abs(change))
        noise, defect = ENERGY_ULPS * self.eps * scale, after - before - mean @ change
        most = BENDING * abs(first - 2 * middle + last) @ abs(change)
        defect = math.copysign(min(max(abs(defect) - noise, 0), most), defect)
        works = swing * change
        return mean + defect / (works @ works) * works * swing if abs(works).max() > noise else mean

    def _balanced(self, states: np.ndarray, gradients: np.ndarray) -> bool:
        """Return whether the energy has gained little beyond the work of the loads and supports."""
        supplied = np.diff(states, axis=0) - gradients @ self.motion.T
        work = np.cumsum(np.r_[0, np.sum(gradients * supplied, axis=1)])
        rows = np.unique(np.linspace(0, len(states) - 1, self.balance_checks).astype(int))
        energies = np.array([self._energy(z) for z in states[rows]])
        sources = np.abs(states[0] * self._gradient(states[0])).sum() + np.abs(work).max()
        return bool(np.max(energies - energies[0] - work[rows]) <= PowerBalance.closely * sources)


def _driven(linear: LinearRun, rom: ReducedSystem, run: PreparedRun) -> tuple[LinearRun, Any]:
    """Write the state as `w + shift(t)`, where `w` keeps the driven unknowns at zero.

    Returns the run of `w`, whose `S` and loads are projected on that constraint, and the shifts.
    """
    drive, grid = rom.structure.drive, run.grid
    assert drive is not None
    constraint = on_host(drive).constraint(*on_host((rom.basis.matrix, rom.basis.reference)))
    forcing = DrivingForcing.of(run.forcing, drive, grid)
    halves = inputs_at(forcing, grid.time(np.arange(2 * grid.steps + 1) / 2))
    inputs, velocities = np.split(halves, [drive.gains.shape[1]], axis=1)
    targets = np.hstack([inputs @ np.asarray(drive.gains).T, velocities])
    tangent = np.eye(rom.dim) - constraint.lifts @ constraint.normals.T
    structure, loads = tangent @ linear.structure, tangent @ linear.loads
    start = np.asarray(constraint.placed(linear.start, 0.0))
    linear = linear._replace(structure=structure, loads=loads, start=start)
    return linear, targets @ constraint.lifts.T


def _by_rows(rom: ReducedSystem, term: Term, steps: int) -> Term:
    """Return an exact local term as the sum over all its rows, if they are few enough."""
    if not isinstance(term, ExactTerm) or rom.system is None:
        return term
    local = rom.system.split.terms[term.position].local
    if local is None:
        return term
    if steps * term.rows > NonlinearRun.max_calls * block_rows(local.index.shape[1]):
        return term
    return rom.sampled(term.position, np.arange(term.rows), np.ones(term.rows))


def _relative(
    correction: np.ndarray, z: np.ndarray, sizes: tuple[float, float]
) -> tuple[float, tuple[float, float]]:
    """Return a correction relative to the largest `q` and `p`, and their new squared sizes."""
    k = len(z) // 2
    q, p, dq, dp = z[:k], z[k:], correction[:k], correction[k:]
    sizes = max(sizes[0], q.dot(q)), max(sizes[1], p.dot(p))
    return math.sqrt(dq.dot(dq) / (sizes[0] or 1) + dp.dot(dp) / (sizes[1] or 1)), sizes
