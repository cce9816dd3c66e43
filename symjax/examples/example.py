"""A system together with a run of it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from symjax.compiling import on_device
from symjax.integration.scenario import Scenario
from symjax.systems.system import System


@dataclasses.dataclass(frozen=True)
class Example:
    """A system, an initial state and the settings of a typical run. Unpacks as `system, x0`.

    Attributes:
        grid: Where the unknowns lie.
    """

    system: System
    x0: Array
    dt: float
    t_end: float
    save_every: int
    grid: np.ndarray
    forcing: Callable[[Array], Any] | None = None
    integrator: Any = None

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `simulate` and `compare` for the typical run."""
        steps = {"dt": self.dt, "t_end": self.t_end, "save_every": self.save_every}
        further = {"forcing": self.forcing, "integrator": self.integrator}
        return steps | {name: value for name, value in further.items() if value is not None}

    @property
    def scenario(self) -> Scenario:
        """The typical run."""
        return Scenario(self.x0, **self.settings)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.system, self.x0))


def state(*parts: np.ndarray) -> Array:
    return on_device(np.concatenate([part.ravel() for part in parts]))
