"""The record of how a reduced model was made."""

import equinox as eqx

from symjax.reduction.criterion import Criterion
from symjax.reduction.monitor import TOLERANCE, Monitor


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


class Provenance(eqx.Module):
    """How a model was made.

    Attributes:
        criterion: The norm that it was asked to be accurate in.
        monitor: What tells when a run has left what the model holds; `None` in a trial.
        training_residual: The largest value of `estimate_error`'s indicator in training.
        incomplete: Says that the monitor lacks a record of the training, if it should have one.
    """

    notes: tuple[str, ...] = eqx.field(static=True, default=())
    criterion: Criterion = eqx.field(default_factory=Criterion)
    monitor: Monitor | None = None
    training_residual: float | None = eqx.field(static=True, default=None)
    incomplete: Reminder | None = eqx.field(static=True, default=None)

    @property
    def tolerance(self) -> float:
        return TOLERANCE if self.monitor is None else float(self.monitor.tolerance)
