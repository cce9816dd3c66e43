"""The run that suits a structure of which nothing is known but its equations."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from symjax.analysis.vibration import Modes, modes
from symjax.integration.forcing import Sine
from symjax.spelling import argument
from symjax.systems.mechanical import MechanicalSystem


@dataclasses.dataclass
class DefaultRun:
    """Times and a forcing that follow from the lowest elastic frequency of a `system`.

    Attributes:
        periods: The length of the run, in the longest periods.
        steps_per_period: At 200, the midpoint rule lowers that frequency by less than 1e-4.
        frequency_ratio: That of the forcing to the lowest mode: off resonance, but near enough to
            double the static response.
    """

    system: MechanicalSystem
    periods: int = 10
    steps_per_period: int = 200
    frequency_ratio: float = 0.7

    def lowest_modes(self, count: int) -> Modes:
        """Return so many modes, or all if there are fewer. Rigid ones have the frequency 0."""
        return modes(self.system, min(count, self.system.equations.free.sum()))

    @functools.cached_property
    def spectrum(self) -> tuple[float, np.ndarray]:
        """The lowest elastic frequency, and the rigid-body modes in columns."""
        # A free body has six rigid modes, and there may be several bodies.
        for count in (8, 24, 72, 216):
            found = self.lowest_modes(count)
            if (elastic := found.frequencies > 0).any():
                return float(found.frequencies[elastic].min()), found.shapes[~elastic].T
        raise no_default("no elastic mode was found")

    @functools.cached_property
    def period(self) -> float:
        return 1 / self.spectrum[0]

    def x0(self) -> np.ndarray:
        """Return the start of a run without loads."""
        return np.zeros(self.system.state_size)

    def dt(self) -> float:
        """Return the largest of 1, 2 or 5 times a power of ten that resolves the longest period."""
        limit = self.period / self.steps_per_period
        exponent = math.floor(math.log10(limit))
        steps = (float(f"{digit}e{exponent}") for digit in (5, 2))
        return next((step for step in steps if step <= limit), float(f"1e{exponent}"))

    def duration(self) -> float:
        """Return the length of the run, rounded up to two digits."""
        duration = self.periods * self.period
        exponent = math.floor(math.log10(duration)) - 1
        return float(f"{math.ceil(duration / 10.0**exponent)}e{exponent}")

    def forcing(self) -> Sine:
        """Return a unit sine on every load."""
        loads = self.system.equations.loads
        assert loads is not None
        return Sine(jnp.ones(loads.shape[1]), float(f"{self.frequency_ratio / self.period:.2g}"))


def no_default(reason: str) -> ValueError:
    times = ", ".join(map(argument, ("x0", "dt", "t_end")))
    return ValueError(
        f"This structure has no default run: {reason}. Check that the export is whole. To reduce "
        f"it all the same, give {times} and, with loads, {argument('forcing')}."
    )
