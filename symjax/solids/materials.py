"""Hyperelastic materials: the energy in a unit of undeformed volume, and the density."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import is_traced

# Below this size, `x - log(1 + x)` is a series whose next term is under 1e-16 of it.
SERIES_RADIUS, SERIES_DEGREE = 0.01, 9

Tensor = Float[Array, "3 3"]


class Material(eqx.Module):
    """A subclass defines `strain_energy`, and has a `density`.

    Attributes:
        identity: 1 if `strain_energy` takes `F = I + ∇u`. With 0 it takes `∇u`, which keeps the
            digits of a small strain.
    """

    identity: ClassVar[int] = 0

    def strain_energy(self, tensor: Tensor) -> Array:
        raise NotImplementedError

    def energy_of(self, tensor: Array) -> Array:
        """Return `strain_energy` of such a tensor, which may be that of the plane."""
        return self.strain_energy(_in_space(tensor, self.identity))

    def displacement_gradient(self, gradient: Array) -> Tensor:
        """Return `∇u` in space, from that of the mesh's dimension."""
        return _in_space(gradient, 0)

    def strain_and_stress(self, gradient: Array) -> tuple[Tensor, Tensor]:
        """Return the Green-Lagrange strain and the Cauchy stress."""
        gradient = self.displacement_gradient(gradient)
        piola = jax.grad(self.strain_energy)(gradient + self.identity * jnp.eye(3))
        stress = piola @ (jnp.eye(3) + gradient).T / (1 + sum(_invariants(gradient)))
        return _green(gradient), stress


class _Isotropic(Material):
    young: Any
    poisson: Any
    density: Any

    def __check_init__(self) -> None:
        _check("young", self.young, 0, np.inf)
        _check("poisson", self.poisson, -1, 0.5)
        _check("density", self.density, 0, np.inf)

    @property
    def lame(self) -> tuple[Any, Any]:
        """`λ` and `μ`."""
        shear = self.young / (2 * (1 + self.poisson))
        return 2 * shear * self.poisson / (1 - 2 * self.poisson), shear


class StVenantKirchhoff(_Isotropic):
    """Hooke's law for large rotations: `λ/2 tr(E)² + μ tr(E²)`, with `E = (FᵀF - I) / 2`.

    It suits small strains. Compressed by more than 42%, it softens and can turn inside out.
    """

    def strain_energy(self, tensor: Tensor) -> Array:
        return _hooke(_green(tensor), *self.lame)


class NeoHookean(_Isotropic):
    """A compressible rubber: `μ/2 (tr(FᵀF) - 3) - μ log J + λ/2 (log J)²`, with `J = det F`."""

    def strain_energy(self, tensor: Tensor) -> Array:
        (lame, shear), (first, second, third) = self.lame, _invariants(tensor)
        swelling = first + second + third
        # The terms of first order cancel. Leaving them out keeps the digits of a small strain.
        distortion = jnp.sum(tensor**2) / 2 - second - third + _beyond_logarithm(swelling)
        return shear * distortion + lame / 2 * jnp.log1p(swelling) ** 2


class Hyperelastic(Material):
    """Your own material.

    Args:
        energy: A scalar JAX function of the 3 × 3 deformation gradient `F`.
    """

    identity: ClassVar[int] = 1
    energy: Callable[[Tensor], Any] = eqx.field(static=True)
    density: Any

    def __check_init__(self) -> None:
        if not callable(self.energy):
            raise TypeError("Hyperelastic takes a function energy(F) first, and then the density.")
        _check("density", self.density, 0, np.inf)

    def strain_energy(self, tensor: Tensor) -> Array:
        value = self.energy(tensor)
        if value is None or jnp.ndim(value):
            raise ValueError("energy(F) must return one number for a 3 × 3 matrix F.")
        return value


class PlaneStress(Material):
    """A thin sheet of a `StVenantKirchhoff` material, which is free to change its thickness."""

    material: StVenantKirchhoff

    def __check_init__(self) -> None:
        if not isinstance(self.material, StVenantKirchhoff):
            raise TypeError(
                f"PlaneStress takes a StVenantKirchhoff material, not a "
                f"{type(self.material).__name__}. Others work in plane strain, or on a 3D mesh."
            )

    @property
    def density(self) -> Any:
        return self.material.density

    def strain_energy(self, tensor: Tensor) -> Array:
        return self.material.strain_energy(tensor)

    def energy_of(self, tensor: Array) -> Array:
        lame, shear = self.material.lame
        return _hooke(_green(tensor), 2 * lame * shear / (lame + 2 * shear), shear)

    def displacement_gradient(self, gradient: Array) -> Tensor:
        lame, shear = self.material.lame
        strain = -lame / (lame + 2 * shear) * jnp.trace(_green(gradient))
        return _in_space(gradient, 2 * strain / (1 + jnp.sqrt(1 + 2 * strain)))


def _in_space(tensor: Array, corner: Any) -> Tensor:
    return tensor if len(tensor) == 3 else jnp.pad(tensor, (0, 1)) + corner * np.diag([0.0, 0, 1])


def _green(gradient: Array) -> Array:
    square = sum(row[:, None] * row[None] for row in gradient)
    return (gradient + gradient.T + square) / 2


def _hooke(strain: Array, lame: Any, shear: Any) -> Array:
    trace = sum(strain[i, i] for i in range(len(strain)))
    return lame / 2 * trace**2 + shear * jnp.sum(strain**2)


def _invariants(h: Tensor) -> tuple[Array, Array, Array]:
    """Return the three that add up to `det(I + h) - 1`."""

    def minor(rows: tuple[int, int], i: int, j: int) -> Array:
        return h[rows[0], i] * h[rows[1], j] - h[rows[0], j] * h[rows[1], i]

    pairs = (1, 2), (2, 0), (0, 1)
    first, second = h[0, 0] + h[1, 1] + h[2, 2], sum(minor(pair, *pair) for pair in pairs)
    third = sum(h[0, i] * minor((1, 2), *pair) for i, pair in enumerate(pairs))
    return first, jnp.asarray(second), jnp.asarray(third)


def _beyond_logarithm(x: Array) -> Array:
    """Return `x - log(1 + x)`, without cancellation."""
    series: Any = 0.0
    for power in range(SERIES_DEGREE, 1, -1):
        series = 1 / power - x * series
    return jnp.where(jnp.abs(x) < SERIES_RADIUS, x**2 * series, x - jnp.log1p(x))


def _check(name: str, value: Any, lower: float, upper: float) -> None:
    if not eqx.is_array_like(value) or np.ndim(value):
        raise TypeError(
            f"{name} must be one number, not {value!r}. To make it a parameter, give solid a "
            'function of args for its material: lambda args: NeoHookean(args["young"], ...).'
        )
    if not is_traced(value) and not lower < value < upper:
        bounds = f"lie between {lower} and {upper}" if upper < np.inf else "be positive and finite"
        raise ValueError(f"{name} must {bounds}, but it is {value}.")
