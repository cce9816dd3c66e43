"""Solving homogeneous linear constraints for some of their unknowns."""

import heapq
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

# A coefficient below this share of the largest that went into its row is rounding.
CANCELLED = 1e-10
# The first unknown of a row is the one removed, unless its coefficient is below this share.
PIVOT = 1e-6

Row = dict[int, float]


class Conflict(Exception):
    """Some constraints tie only driven unknowns together. `args[0]` is a position in the row."""


class Elimination:
    """Gaussian elimination on sparse rows, each of which says that `Σ row[i] q[i] = 0`.

    Attributes:
        solved: For each unknown that is removed, the order of that, and its value in terms of
            those that were free then.
    """

    def __init__(self, constrained: np.ndarray, driven: Iterable[int]) -> None:
        self.constrained, self.driven = constrained.copy(), set(driven)
        self.solved: dict[int, tuple[int, Row]] = {}

    def add(self, given: Row) -> None:
        """Remove one more unknown, unless the earlier rows imply this one."""
        row = self._substituted(given)
        free = {i: abs(x) for i, x in row.items() if i not in self.driven}
        if not free:
            if row:
                raise Conflict(next(iter(given)))
            return
        least = PIVOT * max(free.values())
        pivot = next(i for i, size in free.items() if size >= least)
        scale = -1 / row.pop(pivot)
        self.solved[pivot] = len(self.solved), {i: scale * x for i, x in row.items()}
        self.constrained[pivot] = True

    def ties(self) -> sp.csr_array | None:
        """Return the matrix that gives constrained unknowns from the others; `None` if zero."""
        entries = [
            (pivot, i, x)
            for pivot, (_, row) in self.solved.items()
            for i, x in self._substituted(row).items()
        ]
        if not entries:
            return None
        rows, columns, values = zip(*entries, strict=True)
        return sp.csr_array((values, (rows, columns)), (len(self.constrained),) * 2)

    def _substituted(self, given: Row) -> Row:
        row, sizes = dict(given), {i: abs(x) for i, x in given.items()}
        # In the order of their removal, no unknown comes back once it has been replaced.
        pending = sorted((self.solved[i][0], i) for i in row if i in self.solved)
        while pending:
            factor = row.pop(pivot := heapq.heappop(pending)[1])
            for i, x in self.solved[pivot][1].items():
                if i not in row and i in self.solved:
                    heapq.heappush(pending, (self.solved[i][0], i))
                row[i] = row.get(i, 0) + factor * x
                sizes[i] = max(sizes.get(i, 0), abs(factor * x))
        return {
            i: x
            for i, x in row.items()
            if not self.constrained[i] and abs(x) > CANCELLED * sizes[i]
        }
