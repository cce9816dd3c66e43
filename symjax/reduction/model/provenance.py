"""The record of how a reduced model was made."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from symjax.reduction.model.criterion import Criterion
from symjax.reduction.model.monitor import TOLERANCE, Monitor


class Reminder:
    """A warning that is given once for a model, and for its copies. All are equal to `jit`."""

    def __init__(self, message: str) -> None:
        self.pending = [message]

    def take(self) -> list[str]:
        messages, self.pending = self.pending, []
        return messages

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reminder)

    def __hash__(self) -> int:
        return 0


class Deferred:
    """A number that is computed when it is first read, or pickled."""

    def __init__(self, compute: Callable[[], float | None]) -> None:
        self.compute: Callable[[], float | None] = compute

    def __call__(self) -> float | None:
        value = self.compute()
        # That also frees the data behind it.
        self.compute = lambda: value
        return value

    def __reduce__(self) -> tuple:
        return (type(None), ()) if (value := self()) is None else (float, (value,))


class Learned(NamedTuple):
    """How a model that was learned from data relates to them.

    Attributes:
        velocities: Whether its full state is `[q; v]`.
        stages: Those of the Gauss method by which it follows them: 1 for the midpoint rule, or 2.
        substeps: How many of its steps lie between two samples.
        bounded: Whether its energy is bounded below by construction.
    """

    velocities: bool
    stages: int
    substeps: int
    bounded: bool = False


@dataclasses.dataclass(frozen=True)
class Annex:
    """What a model's file holds beside the model. `jit` compares it by the `digest` of its data."""

    digest: bytes
    content: Any = dataclasses.field(compare=False)


class Provenance(eqx.Module):
    """How a model was made.

    Attributes:
        criterion: The norm that it was asked to be accurate in.
        monitor: What detects extrapolation; `None` in a trial.
        training_residual: The largest value of `estimate_error`'s indicator in training.
        estimated_error: Its error on the runs that it was made for.
        poor: Whether it fails to follow even those runs.
        ran_full_model: Whether `reduce` simulated the full model to make it.
        ground_motion: Whether its one input is the acceleration of the ground.
        incomplete: Says that the monitor lacks a record of the training, if it should have one.
        learned: `None` for a projection of a system.
        learned_energy: The user's module, with its fitted arrays.
        annex: The default run, map of nodes and mesh of a loaded model, which `save` writes again.
    """

    notes: tuple[str, ...] = eqx.field(static=True, default=())
    criterion: Criterion = eqx.field(default_factory=Criterion)
    monitor: Monitor | None = None
    training_residual: Deferred | float | None = eqx.field(static=True, default=None)
    estimated_error: float | None = eqx.field(static=True, default=None)
    poor: bool = eqx.field(static=True, default=False)
    ran_full_model: bool = eqx.field(static=True, default=False)
    ground_motion: bool = eqx.field(static=True, default=False)
    incomplete: Reminder | None = eqx.field(static=True, default=None)
    learned: Learned | None = eqx.field(static=True, default=None)
    learned_energy: Any = None
    annex: Annex | None = eqx.field(static=True, default=None)

    @property
    def training_level(self) -> float | None:
        known = self.training_residual
        return known() if isinstance(known, Deferred) else known

    @property
    def tolerance(self) -> float:
        return TOLERANCE if self.monitor is None else float(self.monitor.tolerance)
