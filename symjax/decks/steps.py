"""What all steps share, and the static one."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np
import scipy.sparse as sp

from symjax.analysis.linearisation import linearisation
from symjax.analysis.statics import settled
from symjax.compiling import float_dtype
from symjax.decks.bodies import loaded_body
from symjax.decks.loading import Loading
from symjax.decks.model import Model
from symjax.errors import SimulationError, warn
from symjax.formats.abaqus.cards import Card
from symjax.integration.scenario import Scenario
from symjax.solids.body import Body
from symjax.solids.caveats import missing_pressure
from symjax.solids.solid import Solid
from symjax.solids.terms import resized

# The force on the free rim of a pressure is corrected at most so often, and to this share.
CORRECTIONS, CORRECTED = 200, 1e-9


@dataclasses.dataclass(frozen=True)
class Setting:
    """What is in force in a step.

    Attributes:
        cards: The step's own.
        elapsed: The total time at its start.
        damping: The `*MODAL DAMPING`, if any.
        state, preload, modes: The earlier step whose end it starts from, the last static one, and
            the last that found frequencies.
        modal_state: The last modal step of an Abaqus deck, which only another may continue.
    """

    model: Model
    loading: Loading
    nonlinear: bool
    perturbation: bool = False
    cards: tuple[Card, ...] = ()
    elapsed: float = 0.0
    damping: Card | None = None
    state: Any = None
    preload: "StaticStep | None" = None
    modes: Any = None
    modal_state: Any = None

    @property
    def base(self) -> "StaticStep | None":
        """The `preload`, if it counts. In Abaqus it must have been applied under NLGEOM."""
        before = self.preload if self.perturbation else None
        return None if before is None or (self.model.abaqus and before.linear) else before


class Step:
    """One step of a deck. Its system is built, and the steps before it solved, when first needed.

    Attributes:
        kind: `"static"`, `"frequency"`, `"dynamic"` or `"harmonic"`.
        name: The deck's name for it, or else its number from 1.
        period: How long it lasts.
    """

    kind: ClassVar[str]
    period: float = 0.0

    def __init__(self, setting: Setting, procedure: Card, name: str) -> None:
        self.setting, self.procedure, self.name = setting, procedure, name
        self.model, self.loading = setting.model, setting.loading
        self._read()
        if self.kind != "harmonic" and any(imaginary for _, imaginary in self.loading.inputs):
            raise procedure.fault("has an imaginary load, which only a steady state can take.")

    def __repr__(self) -> str:
        return f"Step {self.name}: {self.summary}"

    @property
    def summary(self) -> str:
        traits = [self.kind, "linear" if self.linear else "nonlinear"]
        return ", ".join(traits + ["preloaded"] * (self.preload is not None))

    @property
    def linear(self) -> bool:
        return True

    @property
    def preload(self) -> "StaticStep | None":
        """The step about whose end this one is linearised, if any."""
        return self.setting.base

    @functools.cached_property
    def system(self) -> Solid:
        """The body with this step's supports and loads. Each amplitude is one input."""
        body, stiffness = self._body(), None
        if self.preload is not None:
            stiffness = resized(self.preload.tangent, body.size)
        return Solid(body, self._damping(), stiffness=stiffness, massless=self.model.massless)

    @property
    def scenario(self) -> Scenario | None:
        """The run of a dynamic step, in that step's own time; `None` for any other."""
        return None

    def solve(self) -> Any:
        """Return a state, `Modes`, a `Trajectory` or a `Response`, as the `kind` has it."""
        return self._solution

    def end(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and the velocities that this step leaves, without driven ones."""
        raise NotImplementedError

    @functools.cached_property
    def _solution(self) -> Any:
        return self._solve()

    def _read(self) -> None:
        """Take the settings from the procedure's card."""

    def _solve(self) -> Any:
        raise NotImplementedError

    def _body(self) -> Body:
        return loaded_body(self.loading, self.linear)

    def _damping(self) -> Any:
        return None

    def _numbers(self, count: int) -> list[float]:
        """Return those on the procedure's first line, with zeros for any left out."""
        card = self.procedure
        return card.reals(card.lines[0], 8)[:count] if card.lines else [0.0] * count

    def _undriven(self, values: Any) -> np.ndarray:
        body = self.system.geometry.body
        return np.array(values, float)[: body.size - len(body.drives)]

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        """Return positions or velocities of an earlier step, with zeros for the driven ones."""
        return np.pad(values, (0, self.system.n - len(values)))


class StaticStep(Step):
    kind = "static"

    def _read(self) -> None:
        self.period = self._numbers(2)[1] or 1.0

    @property
    def linear(self) -> bool:
        return self.setting.perturbation or not self.setting.nonlinear

    @property
    def inputs(self) -> np.ndarray:
        """The value of each input at the end of the step."""
        time = self.period, self.setting.elapsed
        return np.array([1.0 if x is None else x.at(*time) for x, _ in self.loading.inputs])

    @functools.cached_property
    def tangent(self) -> sp.csr_array:
        """The stiffness at the end of the step, with that of its stresses and of its loads."""
        body = loaded_body(self.loading, False, self.inputs)
        q = np.pad(own := self.end()[0], (0, body.size - len(own)))
        if (drive := body.drive()) is not None:
            q[drive.unknowns] = drive.gains @ self.inputs
        return resized(body.stiffness(q, linear_stress=self.linear), len(own))

    def end(self) -> tuple[np.ndarray, np.ndarray]:
        positions = self._undriven(self.solve())
        return positions, 0 * positions

    def _body(self) -> Body:
        return loaded_body(self.loading, self.linear, self.inputs)

    def _solve(self) -> jax.Array:
        system, before = self.system, self.setting.state
        body, u = system.geometry.body, self.inputs if len(self.inputs) else None
        state = None if self.linear or before is None else self._continued(before.end()[0])
        model = linearisation(system, None, "A static step")
        force, rim = model.force(u), np.zeros(system.n)
        motions = system.equations.projection[:, system.equations.free]
        # A pressure's energy misses a force on a free rim, which is added as a dead load.
        for _ in range(CORRECTIONS):
            state = settled(model, force + rim @ motions, state, u)
            earlier, rim = rim, missing_pressure(body, state[: system.n])
            change = np.abs((rim - earlier) @ motions).max(initial=0)
            if change <= CORRECTED * np.abs(model.energy(model.enter(state))[1]).max():
                break
        else:
            raise SimulationError(
                f"Step {self.name} found no equilibrium under its follower pressure, which may be "
                "unstable there. Apply the pressure in a dynamic step."
            )
        system.check_admissible(state[None, : system.n], f"step {self.name}")
        for message in system.caveats(state[None], pressures=False):
            warn(message)
        return jax.device_put(state.astype(float_dtype()))

    def _continued(self, positions: np.ndarray) -> np.ndarray:
        """Return an earlier step's positions, with each driven unknown at its supports' level."""
        supports, start = self.system.geometry.supports, self._fitted(positions)
        if (drive := self.system.geometry.body.drive()) is not None:
            shapes = supports.projection[:, drive.unknowns].toarray()[: len(positions)]
            gaps = (start - supports.projection @ start)[: len(positions)]
            start[drive.unknowns] = np.linalg.lstsq(shapes, gaps)[0]
        return start
