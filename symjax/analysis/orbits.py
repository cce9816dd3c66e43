"""Periodic motions of a flow: shooting for one, and continuation along a family of them.

A period is so many steps of Gauss collocation. Newton's method corrects all of them at once, and
eliminates all but the first state, which leaves the monodromy matrix as in single shooting.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symjax.analysis.flow import Flow
from symjax.compiling import float_dtype
from symjax.errors import warn
from symjax.integration.steps.collocation import GaussStep

# An odd number of stages, times an odd number of steps, takes the multipliers of very stiff modes
# to -1. At +1 they would resonate with every orbit.
STAGES, STEPS = 3, 63
# The multiplier of a stable orbit may lie this far outside the unit circle.
SLACK = 3e-4

# The parameters of an orbit: the logarithms of its period and of the load's size, and a drift
# along the gradient of the energy. That is zero at a solution, and makes a free orbit unique.
PERIOD, LOAD, DRIFT = range(3)


class Orbit(NamedTuple):
    """States at equal intervals over one period, `(steps * STAGES, size)`, and the parameters."""

    states: np.ndarray
    parameters: np.ndarray
    multipliers: np.ndarray = np.zeros(0)
    energy: float = 0.0

    @property
    def frequency(self) -> float:
        return float(np.exp(-self.parameters[PERIOD]))

    @property
    def point(self) -> np.ndarray:
        """The first state and the parameters, which determine the rest."""
        return np.r_[self.states[0], self.parameters]

    @property
    def scales(self) -> np.ndarray:
        """A size for each entry of `point`: for the state, that of its half along the orbit."""
        halves = self.states.reshape(len(self.states), 2, -1)
        sizes = np.sqrt(np.mean(np.sum(halves**2, axis=2), axis=0))
        return np.r_[np.repeat(np.where(sizes > 0, sizes, 1), halves.shape[2]), 1, 1, 1]

    @property
    def roughness(self) -> float:
        """The share of the motion in its upper harmonics."""
        harmonics = np.sum(np.abs(np.fft.rfft(self.states / self.scales[:-3], axis=0)) ** 2, axis=1)
        return float(harmonics[len(harmonics) // 4 :].sum() / harmonics.sum()) ** 0.5

    def is_stable(self, neutral: int) -> bool:
        """Return whether no multiplier grows, but for so many that are 1 by a symmetry."""
        others = self.multipliers[np.argsort(np.abs(self.multipliers - 1))[neutral:]]
        return bool(np.abs(others).max(initial=0) <= 1 + SLACK)

    def towards(self, other: "Orbit", share: float) -> "Orbit":
        return Orbit(*(x + share * (y - x) for x, y in zip(self[:2], other[:2], strict=True)))


# Given an orbit and the field at its first state, returns a residual and its gradient in `point`.
Condition = Callable[[Orbit, np.ndarray], tuple[float, np.ndarray]]


def energy_gradient(field: np.ndarray) -> np.ndarray:
    """Return that of a Hamiltonian, from its field along the last axis."""
    velocity, force = np.split(field, 2, axis=-1)
    return np.concatenate([-force, velocity], axis=-1)


def fixed(parameter: int, value: float) -> Condition:
    def condition(orbit: Orbit, _: np.ndarray) -> tuple[float, np.ndarray]:
        return orbit.parameters[parameter] - value, np.r_[0 * orbit.states[0], np.eye(3)[parameter]]

    return condition


def across(guess: Orbit, normal: np.ndarray) -> Condition:
    """Return the condition that the `point` lies on a plane through that of a guess."""
    return lambda orbit, _: (normal @ (orbit.point - guess.point), normal)


class Continuation:
    """Solves `ẏ = field(y) + push sin(2π t / period)` for periodic motions, given conditions.

    Attributes:
        conditions: The two that all orbits of a family meet.
        iterations: A cap on Newton's method for one orbit.
        longest, shortest: The steps along a family, as relative changes of the orbit.
        bend: A step is too long if its correction is above this share of it, as it may have changed
            branches.
        max_orbits: A cap on one path.
        unresolved, lost: From the first roughness on there is a warning, and at the second a path
            ends.
    """

    iterations: int = 8
    longest: float = 0.2
    shortest: float = 1e-7
    bend: float = 0.3
    max_orbits: int = 1500
    unresolved: float = 1e-3
    lost: float = 1e-2

    def __init__(self, flow: Flow, force: np.ndarray, conditions: Sequence[Condition]) -> None:
        self.flow, self.conditions = flow, conditions
        self.steps = steps = (flow.batch - 1) // STAGES
        self.step = GaussStep(STAGES)
        phases = 2 * np.pi * (np.arange(steps)[:, None] + self.step.points) / steps
        self.forces = np.sin(phases)[..., None] * force
        self.nodes = (STAGES * np.arange(steps)[:, None] + np.arange(STAGES + 1)) % (STAGES * steps)
        # The error after a step of this size is about its square.
        self.tolerance = float(np.finfo(float_dtype()).eps) ** (1 / 3)

    def corrected(self, orbit: Orbit, condition: Condition) -> Orbit | None:
        """Return the orbit near a guess that meets one more condition; `None` if none is found."""
        for _ in range(self.iterations):
            try:
                moved = self._newton(orbit, [*self.conditions, condition])
            except np.linalg.LinAlgError:
                return None
            changes = (
                (moved.states - orbit.states) / moved.scales[:-3],
                moved.parameters - orbit.parameters,
            )
            orbit, change = moved, max(np.abs(x).max() for x in changes)
            if change < self.tolerance:
                return orbit
            if not change < 10:
                break
        return None

    def _newton(self, orbit: Orbit, conditions: Sequence[Condition]) -> Orbit:
        """Take one step. Changes of the `size + 3` entries of `point` determine all others.

        Each step's defects are linear in its nodes and in the parameters. Solved for its later
        nodes, that gives `responses`, of shape `(steps, STAGES * size, size + 4)`, to the change of
        its first node, to those of the parameters, and to a constant.
        """
        size, steps, scales = self.flow.size, self.steps, orbit.scales
        nodes, dt = orbit.states[self.nodes], 1 / (orbit.frequency * steps)
        stages = (self.step.values @ nodes).reshape(-1, size)
        fields, jacobians, energies = self.flow(np.vstack([orbit.states[:1], stages]))
        # From here on, each entry of the state is in units of its scale.
        units, orbit = scales[:size], orbit._replace(energy=float(energies[0]))
        free = fields[1:].reshape(steps, STAGES, size) / units
        forces = np.exp(orbit.parameters[LOAD]) * self.forces / units
        uphill = energy_gradient(free)
        motion = dt * (free + forces + orbit.parameters[DRIFT] * uphill)
        in_state = -dt * (jacobians[1:] * units / units[:, None]).reshape(steps, STAGES, size, size)
        defects = self.step.derivatives @ nodes / units - motion
        columns = np.stack([-motion, -dt * forces, -dt * uphill, defects], -1).reshape(steps, -1, 4)
        responses = self.step.responses(self.step.jacobian(in_state), columns)
        # `maps[n]` takes the change of `point`, followed by a 1, to that of the same at step n.
        maps = np.tile(np.eye(size + 4), (steps + 1, 1, 1))
        for step, response in enumerate(responses):
            maps[step + 1, :size] = response[-size:] @ maps[step]
        rows = [maps[-1, :size] - maps[0, :size]]
        for residual, gradient in (each(orbit, fields[0]) for each in conditions):
            rows.append(
                np.r_[gradient * scales, residual][None] / np.linalg.norm(gradient * scales)
            )
        if not np.isfinite(system := np.vstack(rows)).all():
            # LAPACK would print its own complaint.
            raise np.linalg.LinAlgError("The trial overflowed.")
        # A rigid motion leaves the system singular, and is then not changed.
        change = np.r_[np.linalg.lstsq(system[:, :-1], -system[:, -1], rcond=1e-11)[0], 1]
        moves = (responses @ (maps[:-1] @ change)[..., None]).reshape(-1, size)
        return Orbit(
            orbit.states + units * np.vstack([change[:size], moves[:-1]]),
            orbit.parameters + change[size:-1],
            np.linalg.eigvals(maps[-1, :size, :size]),
            float(energies[0] + energy_gradient(fields[0]) @ (units * change[:size])),
        )

    def follow(
        self,
        start: Orbit,
        measure: Callable[[Orbit], float],
        pinned: Callable[[float], Condition],
        stops: np.ndarray,
        direction: float,
    ) -> Iterator[Orbit]:
        """Yield the orbits after `start`, by pseudo-arclength continuation, through any folds.

        Those at which the `measure` is one of the `stops` are among them. The path sets out in a
        `direction` of the measure, and ends at the first or the last stop, or where it is stuck.

        Args:
            pinned: Gives the condition that the measure has a value.
        """
        earlier = self.corrected(start, pinned(measure(start) - 1e-5 * direction))
        length = self.longest / 4
        latest, here, weights = start, measure(start), np.ones(len(start.point))
        # However narrow the range of frequencies, it takes several steps.
        weights[PERIOD - 3] = max(2, 2 / np.ptp(stops))
        for _ in range(self.max_orbits):
            if earlier is None or length < self.shortest or latest.roughness > self.lost:
                return
            metric = weights / latest.scales
            found = self._stepped(earlier, latest, length, metric)
            there = here if found is None else measure(found)
            crossed = stops[(stops - here) * (stops - there) <= 0]
            crossed = np.sort(crossed[np.abs(crossed - here) > 1e-12])[:: 1 if there > here else -1]
            exact = [
                self._near(
                    latest.towards(found, (x - here) / (there - here)), pinned(x), length, metric
                )
                for x in crossed
                if found is not None
            ]
            if found is None or any(x is None for x in exact):
                length /= 2
                continue
            yield from filter(None, exact)
            if not stops.min() < there < stops.max():
                return
            yield found
            earlier, latest, here, length = latest, found, there, min(1.4 * length, self.longest)

    def _stepped(
        self, earlier: Orbit, latest: Orbit, length: float, metric: np.ndarray
    ) -> Orbit | None:
        secant = (latest.point - earlier.point) * metric
        guess = latest.towards(earlier, -length / np.linalg.norm(secant))
        return self._near(guess, across(guess, secant * metric), length, metric)

    def _near(
        self, guess: Orbit, condition: Condition, length: float, metric: np.ndarray
    ) -> Orbit | None:
        if (found := self.corrected(guess, condition)) is None:
            return None
        close = np.linalg.norm((found.point - guess.point) * metric) <= self.bend * length
        return found if close else None


def batch_for(steps: int) -> int:
    """Return how many states an orbit of so many steps evaluates, with their number made odd."""
    if isinstance(steps, bool) or not isinstance(steps, int) or steps < 4:
        raise ValueError(f"steps must be a whole number, at least 4, not {steps!r}.")
    return 1 + STAGES * (steps | 1)


def warn_of_doubts(
    flow: Flow, orbits: Sequence[Orbit], place: Callable[[Orbit], str], u: np.ndarray | None = None
) -> np.ndarray:
    """Warn of the first orbits that are unresolved, or outside the model. Return which are that."""
    if rough := [orbit for orbit in orbits if orbit.roughness > Continuation.unresolved]:
        warn(
            f"At {place(rough[0])} the motion has harmonics that {(flow.batch - 1) // STAGES} "
            "steps in a period do not resolve, so it may be wrong. Raise steps=."
        )
    outside = np.array([flow.extrapolates(x.states, x.frequency, u) for x in orbits])
    if outside.any():
        warn(
            f"At {place(orbits[int(outside.argmax())])} the motion goes beyond the model's "
            "training data, and may be wrong; `outside` marks such points. Make the model from "
            "runs that are as large as this motion, and have a like shape, load and parameters."
        )
    return outside
