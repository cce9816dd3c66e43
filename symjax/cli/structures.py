"""A structure from its files, and the run that suits it."""

import argparse
import functools
import math

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from symjax.cli.inputs import read_array
from symjax.integration.forcing import Sine
from symjax.linalg.eigen import lowest_modes
from symjax.linalg.matrices import as_sparse, definiteness, symmetric_part
from symjax.systems.structural import structural_system
from symjax.systems.supports import Supports

PERIODS, STEPS_PER_PERIOD = 10, 200
# The default forcing's frequency, as a share of the lowest natural one.
DRIVE = 0.7
# A mode is rigid if its strain energy is this small beside that of its unknowns moved one by one.
RIGID = 1e-11
MAX_RIGID_MODES = 200


class Structure:
    """The system of `--stiffness`, `--mass`, `--damping` or `--rayleigh`, and `--loads`."""

    def __init__(self, options: argparse.Namespace) -> None:
        stiffness, mass, damping, loads = (
            None if spec is None else read_array(spec, f"--{name}", options.decimal)
            for name in ("stiffness", "mass", "damping", "loads")
            for spec in [getattr(options, name)]
        )
        stiffness = as_sparse(stiffness, "--stiffness")
        self.n = stiffness.shape[0]
        masses = as_sparse(1.0 if mass is None else mass, "--mass", self.n)
        # The default run is that of the unknowns that no support holds.
        self.free = ~Supports.of(stiffness, masses, None).held
        self.stiffness = symmetric_part(stiffness[self.free][:, self.free], "--stiffness")
        self.mass = masses[self.free][:, self.free]
        if options.rayleigh:
            damping = options.rayleigh[0] * masses + options.rayleigh[1] * stiffness
        self.system = structural_system(
            stiffness, None if mass is None else masses, damping=damping, loads=loads
        )

    def dt(self) -> float:
        """Return the largest of 1, 2 or 5 times a power of ten that resolves the longest period."""
        limit = self._period() / STEPS_PER_PERIOD
        exponent = math.floor(math.log10(limit))
        steps = (float(f"{digit}e{exponent}") for digit in (5, 2))
        return next((step for step in steps if step <= limit), float(f"1e{exponent}"))

    def t_end(self) -> float:
        """Return ten of the longest periods, rounded up to two digits."""
        duration = PERIODS * self._period()
        exponent = math.floor(math.log10(duration)) - 1
        return float(f"{math.ceil(duration / 10.0**exponent)}e{exponent}")

    def x0(self) -> np.ndarray:
        """Return the state at rest in the shape `(K⁻¹M)³ 1`, which favours the low modes.

        The static deflection `K⁻¹M 1` sets its size. As a shape, that spreads its energy over
        hundreds of the modes of a real structure, so that no small model could follow it.
        """
        count = self.stiffness.shape[0]
        acceleration, shift, rigid = np.ones(count), 0.0, np.zeros((count, 0))
        if self._kind == "singular":
            # A uniform acceleration would move a free structure without deforming it.
            lowest, rigid = self._spectrum
            acceleration, shift = np.linspace(0, 1, count), 1e-3 * lowest
        momenta = self.mass @ rigid

        def without_rigid(q: np.ndarray) -> np.ndarray:
            return q - rigid @ np.linalg.solve(momenta.T @ rigid, momenta.T @ q)

        factors = splu(sparse.csc_array(self.stiffness + shift * self.mass))
        q = factors.solve(self.mass @ without_rigid(acceleration))
        size = np.abs(q).max()
        for _ in range(2):
            q = factors.solve(self.mass @ without_rigid(q))
            q *= size / (np.abs(q).max() or 1)
        x0 = np.zeros(2 * self.n)
        x0[: self.n][self.free] = q
        return x0

    def forcing(self) -> Sine:
        """Return a unit sine on every load, off resonance but near enough to excite a mode."""
        inputs = self.system.equations.loads.shape[1]  # type: ignore[union-attr]
        return Sine(jnp.ones(inputs), float(f"{DRIVE / self._period():.2g}"))

    def _period(self) -> float:
        return 2 * math.pi / math.sqrt(self._spectrum[0])

    @functools.cached_property
    def _kind(self) -> str:
        kind = definiteness(self.stiffness)
        if kind == "indefinite" or not self.stiffness.nnz:
            raise _no_default("the stiffness is zero or has negative eigenvalues")
        return kind

    @functools.cached_property
    def _spectrum(self) -> tuple[float, np.ndarray]:
        """The square of the lowest elastic frequency, and the rigid-body modes."""
        free, diagonal = self._kind == "singular", self.stiffness.diagonal()
        count = 8 if free else 1
        while True:
            squares, modes = lowest_modes(self.stiffness, self.mass, count)
            elastic = squares > free * RIGID * (diagonal @ modes**2)
            if elastic.any():
                return squares[elastic].min(), modes[:, ~elastic]
            if modes.shape[1] < count or count > MAX_RIGID_MODES:
                raise _no_default("no elastic mode was found")
            count *= 3


def _no_default(reason: str) -> ValueError:
    return ValueError(
        f"This structure has no default run: {reason}. Give --x0, --dt, --t-end and, with loads, "
        "--forcing."
    )
