"""The backbone curve of a nonlinear normal mode: its frequency against its energy."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from symjax.analysis.flow import Flow, checked_leaves
from symjax.analysis.orbits import (
    LOAD,
    STEPS,
    Condition,
    Continuation,
    Orbit,
    across,
    batch_for,
    energy_gradient,
    fixed,
    warn_of_doubts,
)
from symjax.analysis.statics import equilibrium
from symjax.analysis.vibration import modes
from symjax.compiling import float_dtype
from symjax.errors import SimulationError, warn
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.system import System

# The curve starts at this share of the largest energy, or lower, until the frequency is this close
# to the linear one.
FIRST_ENERGY, LINEAR = 1e-4, 1e-3


@dataclasses.dataclass(frozen=True, repr=False)
class Backbone:
    """A family of free periodic motions, in the order along it. The energy may turn back.

    Attributes:
        energies: Above that of rest.
        frequencies: In cycles per unit of time.
        stable: Whether small disturbances stay small, by the Floquet multipliers.
        states: `(points, 2n)`, a full state on each motion, from which `simulate` repeats it.
        outside: Whether a motion lies outside a reduced model's range of validity.

    Example:
        >>> hardening = sj.mechanical_system(lambda q: jnp.sum(q**2 / 2 + q**4 / 4), np.ones(1))
        >>> curve = sj.backbone(hardening, max_energy=1.0)
        >>> print(np.all(np.diff(curve.frequencies) > 0), curve.stable.all())
        True True
    """

    energies: np.ndarray
    frequencies: np.ndarray
    stable: np.ndarray
    states: np.ndarray
    outside: np.ndarray

    def __repr__(self) -> str:
        (first, last), unstable = self.frequencies[[0, -1]], np.count_nonzero(~self.stable)
        return (
            f"Backbone of {len(self.energies)} motions, {unstable} of them unstable, from the "
            f"frequency {first:.6g} to {last:.6g} at the energy {self.energies[-1]:.6g}"
        )


def backbone(
    model: Any,
    mode: int = 0,
    *,
    max_energy: float,
    about: Any = None,
    args: Any = None,
    steps: int = STEPS,
) -> Backbone:
    """Follow the free periodic motions that grow out of a mode, without the model's damping.

    These are the nonlinear normal modes. They are found by shooting, and followed by
    pseudo-arclength continuation (Peeters et al., 2009).

    Args:
        model: A Hamiltonian reduced model, a linear structure, or a system of up to 100 unknowns.
        mode: Its place among the `modes`, from 0.
        max_energy: Where the curve ends, above the energy of rest.
        about: The full state, or the positions, near the state of rest; by default zero.
        args: Parameters in place of the model's defaults.
        steps: How many steps of the sixth order make a period.

    Returns:
        A `Backbone`: the frequency against the energy.

    Raises:
        SimulationError: If there is no state of rest, or no such motion near it.

    Example:
        A pendulum that swings to the horizontal is slower by the factor `π / (2 K(½))`.

        >>> pendulum = sj.mechanical_system(lambda q: -jnp.sum(jnp.cos(q)), np.ones(1))
        >>> curve = sj.backbone(pendulum, max_energy=1.0)
        >>> print(f"{2 * np.pi * curve.frequencies[-1]:.4f}")
        0.8472
    """
    leaves = checked_leaves(model, args, "backbone")
    if not isinstance(max_energy, numbers.Real | jax.Array) or not 0 < float(max_energy) < np.inf:
        raise ValueError(f"max_energy must be a positive number, not {max_energy!r}.")
    if isinstance(mode, bool) or not isinstance(mode, numbers.Integral) or int(mode) < 0:
        raise ValueError(f"mode must be a whole number from 0 on, not {mode!r}.")
    if isinstance(model, ReducedSystem) and not model.is_hamiltonian:
        raise ValueError(
            "A model that is not Hamiltonian has no families of periodic motions. Reduce with a "
            'symplectic basis and hyper="auto".'
        )
    if isinstance(model, System) and model.is_linear and model.equations.mechanical:
        return _straight(model, int(mode), float(max_energy), args)
    flow, top = Flow(model, leaves, True, batch_for(steps), about), np.log(float(max_energy))
    shooting = Continuation(flow, np.zeros(flow.size), [_in_phase, fixed(LOAD, 0)])
    orbits = [_first(shooting, int(mode), float(max_energy))]
    stops = np.array([_log_energy(orbits[0]), top])
    # The logarithm of an energy that overflows in a trial is rejected with it.
    with np.errstate(all="ignore"):
        orbits += shooting.follow(orbits[0], _log_energy, _at_energy, stops, 1)
    if abs(_log_energy(orbits[-1]) - top) > 1e-3:
        reached = max(orbit.energy for orbit in orbits)
        warn(
            f"The backbone ends below max_energy, having reached {reached:.4g}. Its family may end "
            "there, as at a separatrix, or turn into that of another mode. If it has sharp "
            "features, raise steps=."
        )
    return Backbone(
        np.array([orbit.energy for orbit in orbits]),
        np.array([orbit.frequency for orbit in orbits]),
        # A shift in time and one along the family are neutral too.
        np.array([orbit.is_stable(2 + flow.rigid) for orbit in orbits]),
        flow.rest + np.array([orbit.states[0] for orbit in orbits]) @ flow.lift.T,
        warn_of_doubts(flow, orbits, lambda orbit: f"the energy {orbit.energy:.4g}"),
    )


def _straight(system: System, mode: int, max_energy: float, args: Any) -> Backbone:
    found, energies = modes(system, mode + 1, args=args), max_energy * np.array([FIRST_ENERGY, 1])
    frequency = _oscillating(found.frequencies[mode], mode)
    q = np.outer(np.sqrt(2 * energies) / (2 * np.pi * frequency), found.shapes[mode])
    rest, yes = np.asarray(equilibrium(system, args=args)), np.ones(2, bool)
    return Backbone(energies, frequency * yes, yes, rest + np.hstack([q, 0 * q]), ~yes)


def _oscillating(frequency: float, mode: int) -> float:
    if frequency <= 0:
        raise ValueError(
            f"Mode {mode} does not oscillate: it is a rigid motion, or the state of rest is "
            "unstable. Choose another of the `modes`, or a stable state as about=."
        )
    return float(frequency)


def _first(shooting: Continuation, mode: int, max_energy: float) -> Orbit:
    """Return an orbit that is so small as to be nearly the linear mode."""
    flow = shooting.flow
    if mode >= flow.size // 2:
        raise ValueError(f"mode is {mode}, but this model's modes are 0 to {flow.size // 2 - 1}.")
    rates, vectors = np.linalg.eig(flow.jacobian)
    chosen = np.argsort(-(rates**2).real, kind="stable")[2 * mode]
    rate, noise = rates[chosen], np.finfo(float_dtype()).eps ** 0.5 * np.abs(rates).max()
    frequency = _oscillating(
        abs(rate.imag) / (2 * np.pi) * (abs(rate.imag) > max(noise, abs(rate.real))), mode
    )
    # The orbit starts where its positions are largest.
    q = (flow.lift @ vectors[:, chosen])[: flow.model.n]
    turns = np.sign(rate.imag) * np.arange(flow.batch - 1) / (flow.batch - 1)
    shape = np.outer(
        np.exp(2j * np.pi * turns - 1j * np.angle(q[np.argmax(np.abs(q))])), vectors[:, chosen]
    ).real
    unit = shape[0] @ energy_gradient(flow.jacobian @ shape[0]) / 2
    if unit <= 0:
        raise ValueError(f"The energy falls along mode {mode}, so it never reaches max_energy.")
    for energy in max_energy * FIRST_ENERGY * 0.01 ** np.arange(8):
        guess = Orbit(np.sqrt(energy / unit) * shape, np.array([-np.log(frequency), 0, 0]))
        # Its size is pinned, since so small an energy may be lost beside that of rest.
        normal = np.r_[guess.states[0], 0, 0, 0] / guess.scales**2
        found = shooting.corrected(guess, across(guess, normal))
        if found is not None and abs(found.frequency / frequency - 1) < LINEAR:
            return found
    raise SimulationError(
        f"No periodic motion was found near mode {mode}. Its frequency may be a multiple of "
        "another's, or max_energy may be so small that rounding hides it."
    )


def _log_energy(orbit: Orbit) -> float:
    return float(np.log(orbit.energy))


def _at_energy(logarithm: float) -> Condition:
    return lambda orbit, field: (
        orbit.energy - np.exp(logarithm),
        np.r_[energy_gradient(field), 0, 0, 0],
    )


def _in_phase(orbit: Orbit, field: np.ndarray) -> tuple[float, np.ndarray]:
    """Keep the first state from sliding along the orbit."""
    return 0.0, np.r_[field, 0, 0, 0] / orbit.scales**2
