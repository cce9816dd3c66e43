"""A linear structure as another program exported it, and the run that suits it."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from symjax.analysis.default_run import DefaultRun, no_default
from symjax.analysis.vibration import Modes
from symjax.errors import warn
from symjax.formats.variable import listing
from symjax.linalg.checks import unit_rows
from symjax.linalg.eigen import lowest_modes
from symjax.linalg.matrices import as_sparse, definiteness, symmetric_part
from symjax.spelling import argument, either
from symjax.systems.mass import regularised
from symjax.systems.structural import structural_system
from symjax.systems.supports import Supports

# A mode is rigid if its strain energy is this small beside that of its unknowns moved one by one.
RIGID = 1e-11


class MatrixStructure(DefaultRun):
    """The `structural_system` of exported matrices, whose mass may be singular.

    Args:
        influence: For a ground motion, the influence vector `r`: the displacement of each unknown
            under a unit displacement of the ground. The load is then `-M r` times the ground's
            acceleration, and `q` is relative to the ground.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any = None,
        damping: Any = None,
        loads: Any = None,
        influence: np.ndarray | None = None,
    ) -> None:
        stiffness = as_sparse(stiffness, either("stiffness", "--stiffness"))
        self.n = stiffness.shape[0]
        given = as_sparse(1.0 if mass is None else mass, either("mass", "--mass"), self.n)
        masses = regularised(given)
        # The default run is that of the unknowns that no support holds.
        self.free = ~Supports.of(stiffness, masses, None).constrained
        self.unit_rows = unit_rows(stiffness, masses) & self.free
        self.free &= ~self.unit_rows
        if influence is not None:
            # Supports move with the ground, so relative to it they feel no load.
            loads = -(given @ influence) * self.free
        super().__init__(
            structural_system(
                stiffness, None if mass is None else masses, damping=damping, loads=loads
            )
        )
        self.stiffness = symmetric_part(stiffness[self.free][:, self.free], "stiffness")
        self.mass = masses[self.free][:, self.free]

    def lowest_modes(self, count: int) -> Modes:
        free = self._kind == "singular"
        squares, shapes = lowest_modes(self.stiffness, self.mass, count)
        elastic = squares > free * RIGID * (self.stiffness.diagonal() @ shapes**2)
        return Modes(np.sqrt(squares * elastic) / (2 * math.pi), shapes.T)

    @functools.cached_property
    def period(self) -> float:
        if self.unit_rows.any():
            rows = listing(map(str, np.flatnonzero(self.unit_rows)))
            warn(
                f"The rows {rows} of the stiffness and the mass are alike and coupled to nothing, "
                f"as supports are, so they do not set the default run. {argument('x0')} or a load "
                "moves them."
            )
        return super().period

    def frequencies(self, count: int) -> tuple[int, np.ndarray]:
        """Return the number of rigid modes, and so many of the lowest other frequencies."""
        rigid = self.spectrum[1].shape[1]
        return rigid, self.lowest_modes(rigid + count).frequencies[rigid:]

    def x0(self) -> np.ndarray:
        """Return the state at rest in the shape `(K⁻¹M)³ 1`, which favours the low modes.

        The static deflection `K⁻¹M 1` sets its size. As a shape, that spreads its energy over
        hundreds of the modes of a real structure, so that no small model could follow it.
        """
        count = self.stiffness.shape[0]
        acceleration, shift, rigid = np.ones(count), 0.0, np.zeros((count, 0))
        if self._kind == "singular":
            # A uniform acceleration would move a free structure without deforming it.
            lowest, rigid = self.spectrum
            acceleration, shift = np.linspace(0, 1, count), 1e-3 * (2 * math.pi * lowest) ** 2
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
            raise no_default("the stiffness is zero or has negative eigenvalues")
        return kind
