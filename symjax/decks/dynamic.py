"""`*DYNAMIC`, and what `*MODAL DYNAMIC` shares with it."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symjax.compiling import on_device, run_once
from symjax.decks.amplitudes import forcing_of, unresolved_share
from symjax.decks.hht import hht
from symjax.decks.steps import Step
from symjax.errors import warn
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import Forcing, inputs_at
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Status, Trajectory
from symjax.systems.equations import Equations
from symjax.systems.mechanical import Rayleigh

# A run keeps at most about so many numbers, and otherwise every step.
MOST_SAVED = 1e8
# A step that names no increment is cut into so many.
DEFAULT_STEPS = 1000
# The default of both Abaqus and CalculiX.
ALPHA = -0.05
# There is a warning where the increments miss more than this share of a load's impulse.
UNRESOLVED = 0.05


class TransientStep(Step):
    """A step with a motion in time.

    Attributes:
        increments: How many make the `period`.
    """

    kind = "dynamic"
    increments: int

    def _read(self) -> None:
        dt, self.period, _, longest = self._numbers(4)
        if longest > 0 and not self.procedure.flag("DIRECT"):
            dt = min(dt or longest, longest)
        if self.model.dashpot_tables:
            raise self.procedure.fault("cannot take a dashpot that depends on the frequency.")
        if self.period <= 0 or dt < 0:
            raise self.procedure.fault("needs a positive increment and period on its first line.")
        self.increments = math.ceil(self.period / dt - 1e-6) if dt else DEFAULT_STEPS

    @property
    def summary(self) -> str:
        return f"{super().summary}, {self.increments} steps of {self.period / self.increments:.6g}"

    @functools.cached_property
    def forcing(self) -> Forcing | None:
        for amplitude in {x for x, _ in self.loading.inputs if x is not None}:
            share = unresolved_share(amplitude, self.setting.elapsed, self.period, self.increments)
            if share > UNRESOLVED:
                warn(
                    f"The {self.increments} equal increments of step {self.name} miss {share:.0%} "
                    f"of the amplitude {amplitude.name}. Use a smaller increment."
                )
        return forcing_of([x for x, _ in self.loading.inputs], self.setting.elapsed)

    @property
    def before(self) -> Any:
        """The step at whose end this one starts; `None` for the initial conditions."""
        return self.setting.state

    @functools.cached_property
    def x0(self) -> np.ndarray:
        system, drive = self.system, self.system.geometry.body.drive()
        body, supports = system.geometry.body, system.geometry.supports
        if self.before is None:
            positions, velocities = map(self._initial_conditions, ("DISPLACEMENT", "VELOCITY"))
        else:
            positions, velocities = map(self._fitted, self.before.end())
        if drive is not None and self.forcing is not None:
            positions[drive.unknowns] = drive.gains @ inputs_at(self.forcing, [0.0])[0]
        # What a new support or constraint stops, it stops by an impulse.
        projection = supports.projection
        return np.r_[projection @ positions, projection.T @ (body.mass() @ velocities)]

    def end(self) -> tuple[np.ndarray, np.ndarray]:
        q, p = np.split(self.solve().state_at(-1), 2)
        velocities = run_once(_velocities, self.system.equations, p)
        return self._undriven(q), self._undriven(velocities)

    def _typical(self, solution: Trajectory) -> np.ndarray:
        return solution.state_at(int(np.argmax(solution.energy)))

    def _scenario(self, substeps: int = 1, integrator: Any = None) -> Scenario:
        every = math.ceil(self.increments * self.system.state_size / MOST_SAVED)
        return Scenario(
            self.x0,
            dt=self.period / (self.increments * substeps),
            t_end=self.period,
            save_every=every * substeps,
            forcing=self.forcing,
            integrator=integrator,
        )

    def _trajectory(self, steps: Any, states: Any, energies: Any, basis: Any = None) -> Trajectory:
        """Return a run that was made on the host. No integrator of a `Scenario` repeats it."""
        dt = self.period / self.increments
        run = Trajectory(
            **on_device({"ts": dt * steps, "states": states, "energies": energies}),
            dt=dt,
            args=None,
            integrator=None,
            basis=basis,
            status=jax.device_put(np.asarray(Status.OK)),
            failure_time=on_device(np.nan),
            forced=self.forcing is not None,
            forcing=self.forcing,
        )
        if self.system.geometry.body.rotations:
            for message in self.system.caveats(run.q, []):
                warn(message)
        return run

    def _initial_conditions(self, kind: str) -> np.ndarray:
        """Return the deck's initial `DISPLACEMENT` or `VELOCITY` of every unknown."""
        model, body = self.model, self.system.geometry.body
        projection = self.system.geometry.supports.projection
        values = np.full(self.system.n, np.nan)
        for scope, card in model.of("INITIALCONDITIONS"):
            for line in card.filled if card.required("TYPE") == kind else ():
                nodes = model.geometry.nodes(scope, card, line.cells[0], line)
                dof, value = card.reals(line, 2, 1)
                if dof in range(1, body.dim + 1):
                    values[body.unknowns(nodes)[:, int(dof) - 1]] = value
                elif value:
                    raise card.fault(
                        f"sets the degree of freedom {dof:g}, which no node has.", line
                    )
        # A node that is not listed goes with those that it is tied to.
        values = np.where(np.isnan(values), projection @ np.nan_to_num(values), values)
        # A support is at rest, whatever its set was given.
        unsupported = np.diff(projection.indptr) > 0
        return values * unsupported


class DynamicStep(TransientStep):
    def _read(self) -> None:
        super()._read()
        self.explicit = self.procedure.options.get("EXPLICIT", "0") not in ("0", "1")
        self.alpha = self.procedure.real(self.procedure.options.get("ALPHA", ""), default=ALPHA)
        if not -1 / 3 - 1e-3 <= self.alpha <= 0:
            raise self.procedure.fault("needs an ALPHA from -1/3 to 0.")
        # Abaqus would ramp such a support over the step, and CalculiX move it at once.
        for entry, *_ in self.loading.entries["BOUNDARY"].values():
            sudden = entry.value and not entry.amplitude and entry.card in self.setting.cards
            if sudden and self.model.abaqus:
                raise entry.card.fault("moves a support in a dynamic step. Name an AMPLITUDE.")

    @property
    def linear(self) -> bool:
        return not self.setting.nonlinear

    @functools.cached_property
    def scenario(self) -> Scenario:
        # The midpoint rule can feed energy into the highest modes of a nonlinear solid.
        return self._scenario(integrator=None if self.linear else EnergyConserving())

    def _damping(self) -> Rayleigh | None:
        return self.setting.rayleigh

    def _solve(self) -> Trajectory:
        scenario = self.scenario
        if self.explicit:
            warn(
                f"Step {self.name} is explicit. It is solved implicitly in {self.increments} "
                "steps, without the lumped mass, the bulk viscosity and the increments of an "
                "explicit code, so waves as short as an element differ."
            )
        if self.linear:
            self.system.check_mass()
            states, energies = hht(
                self.system.equations, scenario, self.alpha * (not self.explicit)
            )
            return self._trajectory(scenario.grid.saved_steps(), states, energies)
        run = scenario.run(self.system)
        if self.alpha and not self.explicit and _depends_on_damping(np.asarray(run.q)):
            warn(
                f"The increment of step {self.name} does not resolve all of its motion. Abaqus and "
                "CalculiX damp such motion (Hilber-Hughes-Taylor), and symjax keeps the energy of "
                "a nonlinear step, so they may differ by over 1%. Use a smaller increment."
            )
        return run


def _depends_on_damping(q: np.ndarray) -> bool:
    """Return whether the default `ALPHA` could change these positions by 1%.

    In each step it moves a mode that turns by `θ` by about `0.02 θ³`, and never by more than twice
    its size. Third differences give `θ³`, and their ratio to the second ones gives `θ`.
    """
    if len(q) < 4:
        return bool(q.any())
    second, third = (np.sqrt(np.sum(np.diff(q, k, axis=0) ** 2) / len(q)) for k in (2, 3))
    change = third * min(0.02 * len(q), 2 * (second / third) ** 3) if third else 0.0
    return bool(change > 0.01 * np.linalg.norm(q, axis=1).max())


def _velocities(equations: Equations, p: Any) -> Any:
    return equations.energy.velocity(p, jnp.zeros(()), [])
