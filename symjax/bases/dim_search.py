"""The search for the smallest model that meets a tolerance."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol, TypeVar


class Attempt(Protocol):
    """A model of the dimension `2 * half_dim`, and its error."""

    @property
    def half_dim(self) -> int: ...

    @property
    def error(self) -> float: ...


A = TypeVar("A", bound=Attempt)


@dataclasses.dataclass(frozen=True)
class DimSearch:
    """Geometric growth of the half-dimension `k` until the error is small enough, then bisection.

    The error need not fall steadily with `k`, so a smaller model than the result may exist.

    Attributes:
        growth: The ratio of one size to the last. A trial costs at least `k²`, so at 1.25 all the
            earlier trials together cost less than twice the last.
        resolution: The bisection ends once the bracket is this share of its upper end, or 1.
        patience: The growth ends after so many sizes in a row that are no improvement.
    """

    growth: float = 1.25
    resolution: float = 0.05
    patience: float = math.inf

    def smallest(
        self,
        attempt: Callable[[int], A],
        sizes: range,
        tol: float,
        improves: Callable[[A, A], bool] = lambda new, best: new.error < best.error,
    ) -> A:
        """Return the attempt of the least size found to meet `tol`; or else the best one.

        `attempt(k)` may return a smaller model than `k` asks for, if there is no larger one.
        """
        size, failed, idle = sizes[0], sizes[0] - 1, 0
        latest = best = attempt(size)
        while not latest.error <= tol:
            if latest.half_dim < size or size >= sizes[-1] or idle >= self.patience:
                return best
            failed, size = size, min(max(size + 1, int(self.growth * size)), sizes[-1])
            latest = attempt(size)
            best, idle = (latest, 0) if improves(latest, best) else (best, idle + 1)
        return self.bisected(attempt, failed, latest, tol)

    def bisected(self, attempt: Callable[[int], A], failed: int, met: A, tol: float) -> A:
        """Narrow the gap between a size that `failed` and an attempt that `met` the tolerance."""
        while met.half_dim - failed > max(1, self.resolution * met.half_dim):
            middle = (met.half_dim + failed) // 2
            latest = attempt(middle)
            failed, met = (failed, latest) if latest.error <= tol else (middle, met)
        return met
