"""How a value of a graph depends on the state and on the parameters."""

import enum
from typing import NamedTuple


class Degree(enum.IntEnum):
    """The degree of a value as a polynomial in the state, with all above 1 taken together."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


class Label(NamedTuple):
    """How a value depends on the state and on the parameters.

    `linear` says that the node's own operation is linear in its state-dependent operands.
    """

    degree: Degree = Degree.CONSTANT
    reads: frozenset[str] = frozenset()
    parametric: bool = False
    linear: bool = True

    @property
    def fixed(self) -> bool:
        return not self.degree and not self.parametric
