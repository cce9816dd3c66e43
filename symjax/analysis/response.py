"""The steady response to a sine load."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from symjax.analysis.flow import Flow, checked_leaves, sensor_matrix
from symjax.analysis.orbits import (
    DRIFT,
    LOAD,
    PERIOD,
    STEPS,
    Continuation,
    Orbit,
    batch_for,
    fixed,
    warn_of_doubts,
)
from symjax.compiling import float_dtype
from symjax.errors import SimulationError, warn
from symjax.linalg.matrices import definiteness
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.checks import as_vector
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, override
from symjax.systems.stiffness import Stiffness
from symjax.systems.system import System

# The load grows from this share of its size to the whole, to find a first response.
FIRST_LOAD = 1e-4
# A linear reduced model is checked against its system, and may differ by this share.
DIFFERENCE = 0.1
# A branch is followed to this factor beyond the frequencies, since it may fold back into them.
BEYOND = 2.0
# A linear motion is checked at so many phases of its period.
PHASES = 16

Transfer = Callable[[float], np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Response:
    """Steady motions under `u sin(2π f t)`, in the order along each branch.

    Attributes:
        frequencies: `f`. For a nonlinear model, those that were asked for on each branch that has
            them, and others between.
        amplitudes: `(points, outputs)`, half of the range of each output.
        harmonics: `(points, outputs)`, complex: the first harmonic is `Im(harmonic exp(2πi f t))`.
        stable: Whether small disturbances stay small.
        branches: The number of the connected curve that each point lies on.
        outside: Whether a motion lies outside a reduced model's range of validity.
        transfer: `(points, outputs, inputs)`, the transfer function of a linear model; else `None`.

    Example:
        >>> oscillator = sj.structural_system(np.eye(1), damping=0.1, loads=np.ones((1, 1)))
        >>> response = sj.frequency_response(oscillator, [1 / (2 * np.pi)])
        >>> print(round(np.angle(response.harmonics[0, 0], deg=True)))  # the phase at resonance
        -90
    """

    frequencies: np.ndarray
    amplitudes: np.ndarray
    harmonics: np.ndarray
    stable: np.ndarray
    branches: np.ndarray
    outside: np.ndarray
    transfer: np.ndarray | None = None

    def at(self, frequency: float) -> "Response":
        """Return the motions at one of the frequencies that were asked for."""
        rows = np.isclose(self.frequencies, frequency, rtol=1e-9, atol=0)
        if not rows.any():
            raise ValueError(f"There is no response at {frequency!r}. Add it to the frequencies.")
        return Response(*(None if x is None else x[rows] for x in vars(self).values()))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return (
            f"Response of {self.amplitudes.shape[1]} outputs at {len(self.frequencies)} points "
            f"from {self.frequencies.min():.6g} to {self.frequencies.max():.6g}, "
            f"{np.count_nonzero(~self.stable)} of them unstable"
        )


def frequency_response(
    model: Any,
    frequencies: Any,
    *,
    u: Any = None,
    sensors: Any = None,
    about: Any = None,
    args: Any = None,
    steps: int = STEPS,
) -> Response:
    """Return the steady response to the load `B u sin(2π f t)`, about the state of rest.

    That of a nonlinear model is followed from both ends of the range, through its folds.

    Args:
        model: A reduced model, a linear structure, or a system of up to 100 unknowns.
        frequencies: In cycles per unit of time.
        u: The amplitude of each input; by default 1.
        sensors: The outputs, as for `observe`; by default `q`.
        about: The full state, or the positions, near the state of rest; by default zero.
        args: Parameters in place of the model's defaults.
        steps: How many steps of the sixth order make a period of a nonlinear model.

    Returns:
        A `Response`, with the amplitude and the stability at each frequency.

    Raises:
        SimulationError: If no steady response is found.

    Example:
        At resonance a linear oscillator has the amplitude `1 / (c ω)`.

        >>> oscillator = sj.structural_system(np.eye(1), damping=0.1, loads=np.ones((1, 1)))
        >>> print(sj.frequency_response(oscillator, [1 / (2 * np.pi)]).amplitudes.round(3))
        [[10.]]
    """
    leaves = checked_leaves(model, args, "frequency_response")
    loads = model.loads if isinstance(model, ReducedSystem) else model.equations.loads
    if loads is None:
        raise ValueError("A frequency response needs loads. Build the system with loads=B.")
    u = (
        np.ones(loads.shape[1])
        if u is None
        else np.asarray(as_vector(np.ravel(u), loads.shape[1], "u"), float)
    )
    listed, outputs = np.atleast_1d(np.asarray(frequencies, float)), sensor_matrix(model, sensors)
    allowed = np.isfinite(listed) & (listed >= 0 if model.is_linear else listed > 0)
    if listed.ndim > 1 or not len(listed) or not allowed.all():
        raise ValueError("frequencies must list positive numbers, in cycles per unit of time.")
    if not model.is_linear:
        return _nonlinear(Flow(model, leaves, False, batch_for(steps), about), listed, u, outputs)
    if isinstance(model, System) and model.equations.mechanical:
        transfer, stable = _of_structure(model.equations, leaves)
    else:
        flow = Flow(model, leaves, False, 1, None)
        transfer, stable = _of_flow(flow)
    matrices, every = np.array([outputs @ transfer(f) for f in listed]), np.ones(len(listed), bool)
    if isinstance(model, ReducedSystem) and model.system is None:
        outside = _outside(flow, listed, u)
    else:
        outside = _differs(model, args, transfer, listed, u)
    harmonics, branches = matrices @ u, np.zeros(len(listed), int)
    return Response(
        listed, np.abs(harmonics), harmonics, stable & every, branches, outside, matrices
    )


def _of_flow(flow: Flow) -> tuple[Transfer, bool]:
    """Return what gives the full state's response to each input, and whether rest is stable."""
    rates = np.linalg.eigvals(flow.jacobian)
    stable = rates.real.max() <= np.finfo(float_dtype()).eps ** 0.5 * np.abs(rates).max()
    return lambda frequency: flow.lift @ _harmonics(flow, frequency), bool(stable)


def _harmonics(flow: Flow, frequency: float) -> np.ndarray:
    """Return the response of a linear flow's own state to each input."""
    matrix = 2j * np.pi * frequency * np.eye(flow.size) - flow.jacobian
    try:
        return np.linalg.solve(matrix, np.asarray(flow.loads))
    except np.linalg.LinAlgError:
        raise unbounded(frequency) from None


def _of_structure(equations: Equations, args: Leaves) -> tuple[Transfer, bool]:
    n, loads = equations.layout.n, np.asarray(equations.loads, complex)
    free = equations.free
    mass = equations.known_mass(args).sparse()
    damping = 0 * mass if equations.damping is None else equations.damping.sparse()
    K, D, M = (
        equations.on_free(x) for x in (Stiffness(equations, args).at(np.zeros(n)), damping, mass)
    )

    def transfer(frequency: float) -> np.ndarray:
        s, q = 2j * np.pi * frequency, np.zeros_like(loads)
        try:
            q[free] = splu(sp.csc_array(K + s * D + s**2 * M), "MMD_AT_PLUS_A").solve(loads[free])
        except RuntimeError:
            raise unbounded(frequency) from None
        q = equations.projection @ q
        return np.vstack([q, s * (mass @ q)])

    return transfer, definiteness(K) != "indefinite"


def unbounded(frequency: float) -> SimulationError:
    return SimulationError(
        f"The response at {frequency:g} is unbounded, since an undamped or rigid mode has that "
        "frequency. Leave it out, or add damping."
    )


def _differs(
    model: Any, args: Any, transfer: Transfer, listed: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Return at which frequencies a reduced model differs from its system, from a few of them."""
    system = model.system if isinstance(model, ReducedSystem) else None
    if system is None or not (system.is_linear and system.equations.mechanical):
        return np.zeros(len(listed), bool)
    full = _of_structure(system.equations, system.leaves(override(model.args, args)))[0]
    probes = np.unique(np.quantile(listed, [0, 0.25, 0.5, 0.75, 1], method="nearest"))
    pairs = [[(x(f) @ u)[: system.n] for x in (transfer, full)] for f in probes]
    wrong = np.array([np.linalg.norm(a - b) > DIFFERENCE * np.linalg.norm(b) for a, b in pairs])
    if wrong.any():
        warn(
            f"At the frequency {probes[wrong][0]:.4g} the reduced model's response is over "
            f"{DIFFERENCE:.0%} from its system's; `outside` marks the doubtful points. Reduce "
            "again with loads that cover these frequencies, or pass the system itself."
        )
    return np.interp(listed, probes, wrong.astype(float)) > 0


def _outside(flow: Flow, listed: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return at which frequencies a linear model with no system extrapolates."""
    turns = np.exp(2j * np.pi * np.arange(PHASES) / PHASES)
    orbits = (np.outer(turns if f else [1j], _harmonics(flow, f) @ u).imag for f in listed)
    outside = np.array([flow.extrapolates(ys, f, u) for ys, f in zip(orbits, listed, strict=True)])
    if outside.any():
        warn(
            f"At the frequency {listed[outside][0]:.4g} the motion goes beyond the model's "
            "training data, and may be wrong; `outside` marks such points. Give a u like the loads "
            "that the model was made from, or make it from runs like this motion."
        )
    return outside


def _nonlinear(flow: Flow, listed: np.ndarray, u: np.ndarray, outputs: sp.csr_array) -> Response:
    assert flow.loads is not None
    if not (force := flow.loads @ u).any():
        raise ValueError("The load is zero, so there is no response. Give u a size.")
    with np.errstate(all="ignore"):
        paths = _branches(flow, force, -np.log(np.unique(listed)))
    if not (orbits := [orbit for path in paths for orbit in path]):
        raise SimulationError(
            "No steady response was found at either end of the frequencies. Try a smaller u, other "
            "ends, or more steps=."
        )
    matrix, amplitudes, harmonics = outputs @ flow.lift, [], []
    for orbit in orbits:
        values = orbit.states @ matrix.T
        amplitudes.append(np.ptp(values, axis=0) / 2)
        harmonics.append(
            2j * np.exp(-2j * np.pi * np.arange(len(values)) / len(values)) @ values / len(values)
        )
    return Response(
        np.array([orbit.frequency for orbit in orbits]),
        np.array(amplitudes),
        np.array(harmonics),
        np.array([orbit.is_stable(flow.rigid) for orbit in orbits]),
        np.repeat(np.arange(len(paths)), list(map(len, paths))),
        warn_of_doubts(flow, orbits, lambda orbit: f"the frequency {orbit.frequency:.6g}", u),
    )


def _branches(flow: Flow, force: np.ndarray, stops: np.ndarray) -> list[list[Orbit]]:
    """Return the curves through both ends of some falling log periods, cut to their range."""
    shooting = Continuation(flow, force, [fixed(DRIFT, 0), fixed(LOAD, 0)])
    branches: list[list[Orbit]] = []
    wider = np.r_[stops[0] + np.log(BEYOND), stops, stops[-1] - np.log(BEYOND)]

    def within(orbit: Orbit) -> bool:
        return bool(stops[-1] - 1e-9 <= _log_period(orbit) <= stops[0] + 1e-9)

    for end in stops[[0, -1]]:
        start = _loaded(flow, force, end)
        if start is None or any(_is_same(start, orbit) for each in branches for orbit in each):
            continue
        down, up = (
            list(shooting.follow(start, _log_period, lambda x: fixed(PERIOD, x), wider, way))
            for way in (1, -1)
        )
        path = [*down[::-1], start, *up]
        for last in filter(within, (path[0], path[-1])):
            warn(
                f"A branch of the response could not be followed past the frequency "
                f"{last.frequency:.6g}, so it is incomplete. Add damping, or raise steps=."
            )
        branches += [list(piece) for inside, piece in itertools.groupby(path, within) if inside]
    return branches


def _loaded(flow: Flow, force: np.ndarray, log_period: float) -> Orbit | None:
    """Return the response at one frequency that grows out of rest as the load does."""
    shooting = Continuation(flow, force, [fixed(DRIFT, 0), fixed(PERIOD, log_period)])
    s, turns = 2j * np.pi * np.exp(-log_period), np.arange(flow.batch - 1) / (flow.batch - 1)
    shape = np.linalg.lstsq(s * np.eye(flow.size) - flow.jacobian, force, rcond=0)[0]
    for size in FIRST_LOAD ** np.arange(1, 4):
        states = size * np.outer(np.exp(2j * np.pi * turns), shape).imag
        stops = np.array([np.log(size), 0])
        guess = Orbit(states, np.array([log_period, stops[0], 0]))
        if start := shooting.corrected(guess, fixed(LOAD, stops[0])):
            later = shooting.follow(
                start, lambda x: x.parameters[LOAD], lambda x: fixed(LOAD, x), stops, 1
            )
            last = [start, *later][-1]
            return last if abs(last.parameters[LOAD]) < 1e-9 else None
    return None


def _log_period(orbit: Orbit) -> float:
    return float(orbit.parameters[PERIOD])


def _is_same(first: Orbit, second: Orbit) -> bool:
    return bool(np.abs((first.point - second.point) / first.scales).max() < 1e-3)
