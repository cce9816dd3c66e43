"""`*DYNAMIC`, and what `*MODAL DYNAMIC` shares with it."""

import functools
import math
from typing import Any

import numpy as np

from symjax.decks.amplitudes import forcing_of
from symjax.decks.materials import rayleigh
from symjax.decks.steps import Step
from symjax.errors import warn
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import Forcing, inputs_at
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory

# A run keeps at most about so many numbers, and otherwise every step.
MOST_SAVED = 1e8
# A step that names no increment is cut into so many.
DEFAULT_STEPS = 1000


class TransientStep(Step):
    """A step with a motion in time.

    Attributes:
        increments: How many make the `period`.
    """

    kind = "dynamic"
    increments: int

    def _read(self) -> None:
        dt, self.period = self._numbers(2)
        if self.period <= 0 or dt < 0:
            raise self.procedure.fault("needs a positive increment and period on its first line.")
        self.increments = math.ceil(self.period / dt - 1e-6) if dt else DEFAULT_STEPS

    @property
    def summary(self) -> str:
        return f"{super().summary}, {self.increments} steps of {self.period / self.increments:.6g}"

    @functools.cached_property
    def forcing(self) -> Forcing | None:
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
            positions, velocities = map(self._initial, ("DISPLACEMENT", "VELOCITY"))
        else:
            positions, velocities = map(self._fitted, self.before.end())
        if drive is not None and self.forcing is not None:
            positions[drive.unknowns] = drive.gains @ inputs_at(self.forcing, [0.0])[0]
        # What a new support or constraint stops, it stops by an impulse.
        projection = supports.projection
        return np.r_[projection @ positions, projection.T @ (body.mass() @ velocities)]

    def end(self) -> tuple[np.ndarray, np.ndarray]:
        q, p = np.split(self.solve().state_at(-1), 2)
        return self._undriven(q), self._undriven(self.system.equations.mass([]).solve(p))  # type: ignore[union-attr]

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

    def _initial(self, kind: str) -> np.ndarray:
        model, body, values = self.model, self.system.geometry.body, np.zeros(self.system.n)
        for scope, card in model.of("INITIALCONDITIONS"):
            for line in card.lines if card.required("TYPE") == kind else ():
                nodes = model.geometry.nodes(scope, card, line.cells[0], line)
                dof, value = card.reals(line, 2, 1)
                if dof in range(1, body.dim + 1):
                    values[body.unknowns(nodes)[:, int(dof) - 1]] = value
                elif value:
                    raise card.fault(
                        f"sets the degree of freedom {dof:g}, which no node has.", line
                    )
        # A support is at rest, whatever its set was given.
        return values * (np.diff(self.system.geometry.supports.projection.indptr) > 0)


class DynamicStep(TransientStep):
    def _read(self) -> None:
        super()._read()
        for entries in self.loading.entries["BOUNDARY"].values() if self.model.abaqus else ():
            if (
                entries[0].value
                and entries[0].amplitude is None
                and entries[0].card.head > self.procedure.head
            ):
                raise entries[0].card.fault("moves a support in a dynamic step. Name an AMPLITUDE.")

    @property
    def linear(self) -> bool:
        return not self.setting.nonlinear

    @functools.cached_property
    def scenario(self) -> Scenario:
        # The midpoint rule can feed energy into the highest modes of a nonlinear solid.
        return self._scenario(integrator=None if self.linear else EnergyConserving())

    def _damping(self) -> Any:
        cards = [card for card in self.model.cards if card.keyword == "DAMPING"]
        if self.model.abaqus or not cards:
            return None
        if len(set(map(rayleigh, cards))) > 1:
            raise cards[-1].fault("differs from an earlier one, but CalculiX has one for all.")
        return rayleigh(cards[0])

    def _solve(self) -> Trajectory:
        return self.scenario.run(self.system)
