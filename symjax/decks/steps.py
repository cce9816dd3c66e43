"""What all steps share, and the static one."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np
import scipy.sparse as sp

from symjax.analysis.linearisation.choice import linearisation
from symjax.analysis.statics import settled
from symjax.compiling import float_dtype
from symjax.decks.bodies import loaded_body
from symjax.decks.follower import follower_equilibrium, has_free_rim
from symjax.decks.loading import Loading
from symjax.decks.model import DeckModel
from symjax.decks.plane_stress import warn_of_expansion
from symjax.errors import warn
from symjax.formats.abaqus.cards import Card
from symjax.integration.scenario import Scenario
from symjax.solids.body import Body
from symjax.solids.caveats import of_rotations
from symjax.solids.solid import Solid
from symjax.solids.terms import resized
from symjax.systems.mechanical import Rayleigh


@dataclasses.dataclass(frozen=True)
class Setting:
    """What is in force in a step.

    Attributes:
        cards: The step's own.
        elapsed: The total time at its start.
        damping, rayleigh: The `*MODAL DAMPING` and CalculiX's `*DAMPING`, if any.
        state, preload, modes: The earlier step whose end it starts from, the last static one, and
            the last that found frequencies.
        modal_state: The last modal step of an Abaqus deck, which only another may continue.
    """

    model: DeckModel
    loading: Loading
    nonlinear: bool
    perturbation: bool = False
    cards: tuple[Card, ...] = ()
    elapsed: float = 0.0
    damping: Card | None = None
    rayleigh: Rayleigh | None = None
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
        if self.loading.dropped and self.kind != "frequency" and not self.model.abaqus:
            warn(
                f"Step {self.name} leaves out the distributed loads from before a PERTURBATION, as "
                "CalculiX's manual says; CalculiX 2.20 itself keeps them. Add *DLOAD, OP=NEW to "
                "the step, with any that should act."
            )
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
        solution = self._solve()
        if self.model.mesh.dim == 2 and not self.model.abaqus:
            warn_of_expansion(self.system.geometry.body, self._typical(solution))
        return solution

    def _typical(self, solution: Any) -> np.ndarray:
        """Return positions that stand for a solution."""
        return np.asarray(solution)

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
        u = self.inputs if len(self.inputs) else None
        start = np.zeros(system.n)
        if before is not None and not self.linear:
            start = self._continued(before.end()[0])
        if system.geometry.body.pressures and has_free_rim(system):
            state = np.pad(follower_equilibrium(system, start, self.inputs), (0, system.n))
        else:
            state = settled(linearisation(system, None, "A static step"), start, u)
        if self.linear:
            self._warn_of_mechanism()
        system.check_admissible(state[None, : system.n], f"step {self.name}")
        for message in of_rotations(system.geometry.body, state[None]):
            warn(message)
        return jax.device_put(state.astype(float_dtype()))

    def _warn_of_mechanism(self) -> None:
        equations, dofs = self.system.equations, self.system.dofs
        diagonal = self.system.linear_stiffness.diagonal()
        if len(loose := np.flatnonzero(equations.free & (diagonal <= 0))):
            warn(
                f"In step {self.name} nothing holds node {dofs.nodes[loose[0]]} along its degree "
                f"of freedom {dofs.directions[loose[0]]}. It is left at zero there, where other "
                "programs give any number. Add a support."
            )

    def _continued(self, positions: np.ndarray) -> np.ndarray:
        """Return an earlier step's positions, with the driven unknowns set from the supports."""
        supports, start = self.system.geometry.supports, self._fitted(positions)
        if (drive := self.system.geometry.body.drive()) is not None:
            shapes = supports.projection[:, drive.unknowns].toarray()[: len(positions)]
            gaps = (start - supports.projection @ start)[: len(positions)]
            start[drive.unknowns] = np.linalg.lstsq(shapes, gaps)[0]
        return start
