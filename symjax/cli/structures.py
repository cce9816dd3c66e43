"""A structure from its files, and the run that suits it."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from symjax.cli.matrices import Matrices
from symjax.errors import warn
from symjax.formats.variable import listing
from symjax.integration.forcing import Sine
from symjax.linalg.checks import unit_rows
from symjax.linalg.eigen import lowest_modes
from symjax.linalg.matrices import as_sparse, asymmetry, definiteness, symmetric_part
from symjax.systems.mechanical import MechanicalSystem
from symjax.systems.structural import structural_system
from symjax.systems.supports import Supports

PERIODS, STEPS_PER_PERIOD = 10, 200
# The default forcing's frequency, as a share of the lowest natural one.
DRIVE = 0.7
# A mode is rigid if its strain energy is this small beside that of its unknowns moved one by one.
RIGID = 1e-11
MAX_RIGID_MODES = 200
# A singular mass gets this share of its diagonal more.
TRACE = 1e-8


class Paced:
    """A `system` whose default times and forcing follow from its lowest frequency."""

    system: MechanicalSystem

    def lowest_frequency(self) -> float:
        raise NotImplementedError

    @functools.cached_property
    def period(self) -> float:
        return 1 / self.lowest_frequency()

    def dt(self) -> float:
        """Return the largest of 1, 2 or 5 times a power of ten that resolves the longest period."""
        limit = self.period / STEPS_PER_PERIOD
        exponent = math.floor(math.log10(limit))
        steps = (float(f"{digit}e{exponent}") for digit in (5, 2))
        return next((step for step in steps if step <= limit), float(f"1e{exponent}"))

    def t_end(self) -> float:
        """Return ten of the longest periods, rounded up to two digits."""
        duration = PERIODS * self.period
        exponent = math.floor(math.log10(duration)) - 1
        return float(f"{math.ceil(duration / 10.0**exponent)}e{exponent}")

    def forcing(self) -> Sine:
        """Return a unit sine on every load, off resonance but near enough to excite a mode."""
        inputs = self.system.equations.loads.shape[1]  # type: ignore[union-attr]
        return Sine(jnp.ones(inputs), float(f"{DRIVE / self.period:.2g}"))


class Structure(Paced):
    """The system of some matrices, with any Rayleigh damping."""

    def __init__(self, matrices: Matrices, rayleigh: Sequence[float] | None = None) -> None:
        stiffness, (mass, damping, loads) = (
            as_sparse(matrices.stiffness, "--stiffness"),
            matrices[1:4],
        )
        self.n = stiffness.shape[0]
        masses = _definite(as_sparse(1.0 if mass is None else mass, "--mass", self.n))
        if rayleigh:
            damping = rayleigh[0] * masses + rayleigh[1] * stiffness
        # The default run is that of the unknowns that no support holds.
        self.free = ~Supports.of(stiffness, masses, None).held
        self.unit_rows = unit_rows(stiffness, masses) & self.free
        self.free &= ~self.unit_rows
        if matrices.ground:
            # Supports move with the ground, so relative to it they feel no load.
            loads = loads * self.free
        self.system = structural_system(
            stiffness, None if mass is None else masses, damping=damping, loads=loads
        )
        self.stiffness = symmetric_part(stiffness[self.free][:, self.free], "--stiffness")
        self.mass = masses[self.free][:, self.free]

    def lowest_frequency(self) -> float:
        if self.unit_rows.any():
            rows = listing(map(str, np.flatnonzero(self.unit_rows)))
            warn(
                f"The rows {rows} of the stiffness and the mass are alike and coupled to nothing, "
                "as supports are, so they do not set the default run. --x0 or a load moves them."
            )
        return math.sqrt(self._spectrum[0]) / (2 * math.pi)

    def frequencies(self, count: int) -> tuple[int, np.ndarray]:
        """Return the number of rigid modes, and so many of the lowest other frequencies."""
        rigid = self._spectrum[1].shape[1]
        squares = lowest_modes(self.stiffness, self.mass, rigid + count)[0]
        return rigid, np.sqrt(squares[rigid:]) / (2 * math.pi)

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


def _definite(mass: sparse.csr_array) -> sparse.csr_array:
    """Give a trace of inertia to motions that have none, as reduced integration leaves some."""
    heavy = mass.diagonal() != 0
    block = mass[heavy][:, heavy]
    if not heavy.any() or asymmetry(block) is not None or definiteness(block) != "singular":
        return mass
    warn(
        f"Some motions have no inertia in --mass, so {TRACE:g} times its diagonal was added. That "
        "leaves the lower modes as they are."
    )
    return sparse.csr_array(mass + TRACE * sparse.diags_array(mass.diagonal()))


def _no_default(reason: str) -> ValueError:
    return ValueError(
        f"This structure has no default run: {reason}. Check that the export is whole. To reduce "
        "it all the same, give --x0, --dt, --t-end and, with loads, --forcing."
    )
