"""`*FREQUENCY`, and `*MODAL DYNAMIC` on the modes that it has found."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from symjax.analysis.linearisation.choice import linearisation
from symjax.analysis.vibration import Modes, modes
from symjax.bases.basis import Basis
from symjax.compiling import on_device
from symjax.decks.bodies import loaded_body
from symjax.decks.dynamic import TransientStep
from symjax.decks.steps import StaticStep, Step
from symjax.errors import warn
from symjax.integration.forcing import inputs_at
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory
from symjax.solids.body import Body
from symjax.systems.mechanical import Rayleigh

# A step of a scenario turns the highest of the modes by at most so many radians.
ANGLE = 0.1
# Neither a scenario nor the wait for a steady state takes more steps than this.
MOST_STEPS = 200_000
# A search for the modes up to some frequency starts with so many.
FIRST_COUNT = 10


class FrequencyStep(Step):
    kind = "frequency"

    def _read(self) -> None:
        count, self.lowest, highest = self._numbers(3)
        self.count, self.highest = int(count), highest if highest > 0 else math.inf
        if self.count < 1 and self.highest == math.inf:
            raise self.procedure.fault("needs the number of modes on its first line.")

    @property
    def summary(self) -> str:
        return super().summary + f", {self.count} modes" * bool(self.count)

    def _body(self) -> Body:
        return loaded_body(self.loading.unloaded(), linear=True)

    def _typical(self, solution: Modes) -> np.ndarray:
        return solution.shapes.T @ (
            1 / np.where(solution.frequencies, solution.frequencies, np.inf)
        )

    def _solve(self) -> Modes:
        most, count = int(self.system.equations.free.sum()), self.count or FIRST_COUNT
        while True:
            found = modes(self.system, min(count, most))
            frequencies = found.frequencies
            kept = (frequencies <= self.highest) & (
                (frequencies >= self.lowest) | (not self.lowest)
            )
            # CalculiX counts the modes from zero, and Abaqus from the lower limit.
            enough = self.count and (not self.model.abaqus or kept.sum() >= self.count)
            if enough or count >= most or frequencies[-1] > self.highest:
                if not len(rows := np.flatnonzero(kept)[: self.count or None]):
                    raise self.procedure.fault(
                        f"finds no mode in its range; the lowest is at {frequencies[0]:.6g}. Widen "
                        "the range, or ask for more modes."
                    )
                return Modes(frequencies[rows], found.shapes[rows])
            count *= 2


class Superposition(NamedTuple):
    """`ä + damping ȧ + stiffness a = loads u`, for `q = shapes @ a` with `ΦᵀMΦ = I`.

    The last coordinates are those of any moving supports, and equal `gains @ u`.
    """

    shapes: np.ndarray
    damping: np.ndarray
    stiffness: np.ndarray
    loads: np.ndarray
    gains: np.ndarray

    @property
    def mode_count(self) -> int:
        """How many of the coordinates are modes."""
        return len(self.loads) - len(self.gains)

    def propagator(self, dt: float) -> np.ndarray:
        """Return the matrix from the modes' `[a; ȧ]`, `u` and a constant `u̇` to their next."""
        m, width = self.mode_count, self.loads.shape[1]
        (K, K_s), (D, D_s) = (np.hsplit(x[:m], [m]) for x in (self.stiffness, self.damping))
        rates = scipy.linalg.block_diag(np.eye(2 * m, k=m), np.eye(2 * width, k=width))
        rates[m : 2 * m] = np.hstack([-K, -D, self.loads[:m] - K_s @ self.gains, -D_s @ self.gains])
        balanced, (scales, _) = scipy.linalg.matrix_balance(dt * rates, False, separate=True)
        return (scales[:, None] * scipy.linalg.expm(balanced) / scales)[: 2 * m]


class ModalProcedure(Step):
    """A step that keeps only the modes of an earlier one."""

    @property
    def source(self) -> FrequencyStep:
        return self.setting.modes

    def check_source(self) -> None:
        if (source := self.setting.modes) is None:
            raise self.procedure.fault("needs a *FREQUENCY step before it, in the same deck.")
        theirs, own = (set(x.loading.entries["BOUNDARY"]) for x in (source, self))
        if theirs != own or source.loading.equations != self.loading.equations:
            raise self.procedure.fault(
                "must have the supports and equations of its *FREQUENCY step."
            )
        damped = any(section.damping for section in self.model.sections.values())
        if damped and not source.procedure.flag("SIM"):
            warn(
                f"Step {self.name} projects the *DAMPING of the materials onto its modes. Abaqus "
                "does so only after *FREQUENCY, SIM. Add that option, or remove the damping."
            )

    @property
    def preload(self) -> StaticStep | None:
        return self.source.preload

    @property
    def by_mode(self) -> bool:
        """Whether the damping is given mode by mode, so that no sparse matrix has it."""
        card = self.setting.damping
        return card is not None and "RAYLEIGH" not in (*card.options, card.options.get("VISCOUS"))

    @functools.cached_property
    def superposition(self) -> Superposition:
        system, found = self.system, self.source.solve()
        body, drive = system.geometry.body, system.equations.drive
        shapes = np.array([self._fitted(x) for x in found.shapes]).reshape(-1, system.n).T
        mass, count = body.mass(), shapes.shape[1]
        relative, gains = np.eye(count), np.zeros((0, body.inputs))
        if drive is not None:
            model = linearisation(system, None, "A modal step")
            units = np.eye(len(drive.unknowns))
            states = [model.leave(model.driven_to(model.enter(None), x)) for x in units]
            statics = np.array(states).T[: system.n]
            overlaps = shapes.T @ (mass @ statics)
            statics -= shapes @ overlaps
            root = scipy.linalg.cholesky(statics.T @ (mass @ statics))
            shapes = np.hstack([shapes, statics @ np.linalg.inv(root)])
            relative = np.hstack([relative, -overlaps @ np.linalg.inv(root)])
            gains = root @ np.asarray(drive.gains, float)
        stiffness = shapes.T @ (system.linear_stiffness @ shapes)
        rates = self._rates(2 * np.pi * np.abs(found.frequencies))
        damping = relative.T @ (rates[:, None] * relative)
        if not self.by_mode and (uniform := self._damping()) is not None:
            damping = uniform.mass * np.eye(len(stiffness)) + uniform.stiffness * stiffness
        if (of_elements := body.damping()) is not None:
            damping += shapes.T @ (of_elements @ shapes)
        loads = np.zeros((system.n, 0)) if body.loads() is None else body.loads()
        return Superposition(shapes, damping, stiffness, shapes.T @ loads, gains)

    def _rates(self, frequencies: np.ndarray) -> np.ndarray:
        """Return `2 ζ ω` for each mode, if the damping is given so."""
        card, rates = self.setting.damping, 0 * frequencies
        if card is None or not self.by_mode:
            return rates
        for line in card.filled:
            first, last, ratio = card.reals(line, 3)
            modes = slice(max(int(first) - 1, 0), int(last or first) or None)
            rates[modes] = 2 * ratio * frequencies[modes]
        return rates

    def _damping(self) -> Rayleigh | None:
        """Return Rayleigh's: as given, or else as it best fits the ratios of the modes."""
        if (card := self.setting.damping) is None:
            return None
        if not self.by_mode:
            first, last, *coefficients = card.reals(card.line(), 4)
            # CalculiX reads no range of modes here.
            partial = self.model.abaqus and (first or last)
            partial = partial and (first > 1 or max(first, last) < len(self.source.solve().shapes))
            if partial or len(card.filled) != 1:
                raise card.fault("must give Rayleigh's coefficients for all modes, on one line.")
            return Rayleigh(*coefficients)
        omega = 2 * np.pi * self.source.solve().frequencies
        ratios, omega = self._rates(omega)[omega > 0] / omega[omega > 0], omega[omega > 0]
        # The lowest modes carry most of a motion, so they count most.
        columns = np.column_stack([omega[0] / omega, omega / omega[0]]) / omega[:, None]
        mass, stiffness = scipy.optimize.nnls(columns * omega[0], ratios * omega[0] / omega)[0]
        return Rayleigh(mass * omega[0], stiffness / omega[0])


class ModalDynamicStep(ModalProcedure, TransientStep):
    """With `STEADY STATE`, it ends once its peak changes by less than the `steady_tolerance`.

    Its `period` and `increments` are then known only after `solve()`.
    """

    def _read(self) -> None:
        super()._read()
        self.steady_tolerance = self.period if "STEADYSTATE" in self.procedure.options else None
        if self.steady_tolerance:
            self.period, self.increments = self._numbers(1)[0] * MOST_STEPS, MOST_STEPS
        self.check_source()

    @property
    def before(self) -> Any:
        if not self.model.abaqus:
            return self.setting.state
        return self.setting.modal_state if self.procedure.flag("CONTINUE") else None

    @functools.cached_property
    def scenario(self) -> Scenario:
        """The run of the whole `system`, in steps that are short enough for the modes."""
        if self.by_mode:
            warn(
                f"Step {self.name} damps mode by mode, which only its solve() does exactly. Its "
                f"system has the nearest Rayleigh damping, {self._damping()}."
            )
        if self.steady_tolerance:
            self.solve()
        highest = 2 * np.pi * self.source.solve().frequencies.max(initial=0)
        angle = highest * self.period / self.increments
        return self._scenario(max(min(math.ceil(angle / ANGLE), MOST_STEPS // self.increments), 1))

    def _solve(self) -> Trajectory:
        """Integrate exactly, for loads that are linear within each increment."""
        basis, dt = self.superposition, self.period / self.increments
        mass = self.system.equations.mass([])
        assert mass is not None
        duals, count = mass.sparse() @ basis.shapes, basis.mode_count
        # One more sample shows whether a support goes on as it came.
        ts = dt * np.arange(self.increments + 2)
        u = np.zeros((len(ts), 0)) if self.forcing is None else inputs_at(self.forcing, ts)
        slopes, step, (q, p) = np.diff(u, axis=0) / dt, basis.propagator(dt), np.split(self.x0, 2)
        states, peak = [np.r_[q @ duals[:, :count], p @ basis.shapes[:, :count]]], 0.0
        for inputs in np.hstack([u[:-2], slopes[:-1]]):
            states.append(step @ np.r_[states[-1], inputs])
            if self.steady_tolerance:
                earlier, peak = peak, np.abs(basis.shapes[:, :count] @ states[-1][:count]).max()
                if abs(peak - earlier) < self.steady_tolerance * earlier:
                    break
        self.increments, rows = len(states) - 1, np.arange(len(states))
        self.period, moved = dt * self.increments, u @ basis.gains.T
        self._warn_of_velocity_jump(moved[: len(rows) + 1])
        a, rate = np.hsplit(np.array(states), 2)
        a = np.hstack([a, moved[rows]])
        rate = np.hstack([rate, slopes[np.maximum(rows - 1, 0)] @ basis.gains.T])
        energies = (np.sum(rate**2, axis=1) + np.sum(a @ basis.stiffness * a, axis=1)) / 2
        matrix = on_device(scipy.linalg.block_diag(basis.shapes, duals))
        lifts = Basis(matrix, method="vibration modes", block_diagonal=True)
        return self._trajectory(rows, np.hstack([a, rate]), energies, lifts)

    def _warn_of_velocity_jump(self, moved: np.ndarray) -> None:
        """CalculiX spreads a jump of velocity over two increments, which moves the body early."""
        kinks = np.linalg.norm(np.diff(moved, 2, axis=0), axis=1) / 6
        if kinks.max(initial=0) > 0.005 * np.linalg.norm(moved, axis=1).max():
            warn(
                f"In step {self.name}, the velocity of a support jumps at t = "
                f"{(1 + kinks.argmax()) * self.period / self.increments:.6g}. symjax takes the "
                "jump exactly and CalculiX spreads it over two increments, so they may differ "
                "there by 1%. Smooth the amplitude, or use a smaller increment."
            )
