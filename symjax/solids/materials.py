"""Hyperelastic materials: the energy in a unit of undeformed volume, and the density."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import is_traced, on_device, run_once

# Below this size, `x - log(1 + x)` is a series whose next term is under 1e-16 of it.
SERIES_RADIUS, SERIES_DEGREE = 0.01, 9

Tensor = Float[Array, "3 3"]
VOIGT = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)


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

    def modulus(self) -> Array:
        """Return Young's modulus at rest along the first axis, for equal lateral strains."""
        moduli = jax.hessian(self.strain_energy)(self.identity * jnp.eye(3))
        normal = jnp.einsum("iijj->ij", moduli)
        return normal[0, 0] - normal[0, 1:].sum() ** 2 / normal[1:, 1:].sum()

    def known_modulus(self) -> float:
        """Return the same on the host."""
        return float(run_once(Material.modulus, on_device(self)))

    def displacement_gradient(self, gradient: Array) -> Tensor:
        """Return `∇u` in space, from that of the mesh's dimension."""
        return _in_space(gradient, 0)

    def strain_and_stress(self, gradient: Array) -> tuple[Tensor, Tensor]:
        """Return the Green-Lagrange strain and the Cauchy stress."""
        gradient = self.displacement_gradient(gradient)
        piola = jax.grad(self.strain_energy)(gradient + self.identity * jnp.eye(3))
        stress = piola @ (jnp.eye(3) + gradient).T / (1 + volume_change(gradient))
        return green(gradient), stress


class _Isotropic(Material):
    young: Any
    poisson: Any
    density: Any

    def __check_init__(self) -> None:
        check("young", self.young, 0, np.inf)
        check("poisson", self.poisson, -1, 0.5)
        check("density", self.density, 0, np.inf)

    @property
    def lame(self) -> tuple[Any, Any]:
        """`λ` and `μ`."""
        shear = self.young / (2 * (1 + self.poisson))
        return 2 * shear * self.poisson / (1 - 2 * self.poisson), shear


class StVenantKirchhoff(_Isotropic):
    """Hooke's law for large rotations: `λ/2 tr(E)² + μ tr(E²)`, with `E = (FᵀF - I) / 2`.

    It suits small strains. Compressed by more than 42%, it softens and can turn inside out.

    Args:
        young: Young's modulus.
        poisson: Poisson's ratio, between -1 and 0.5. With `young` it gives Lamé's `λ` and `μ`.
        density: The mass in a unit of undeformed volume.

    Example:
        >>> steel = sj.StVenantKirchhoff(young=210e9, poisson=0.3, density=7800)
        >>> print(f"{steel.lame[1]:.3g}")  # the shear modulus μ
        8.08e+10
    """

    def strain_energy(self, tensor: Tensor) -> Array:
        return _hooke(green(tensor), *self.lame)


class NeoHookean(_Isotropic):
    """A compressible rubber: `μ/2 (tr(FᵀF) - 3) - μ log J + λ/2 (log J)²`, with `J = det F`.

    This is the form of Bonet and Wood (2008). At small strains it is Hooke's law.

    Args:
        young, poisson, density: As for `StVenantKirchhoff`.

    Example:
        >>> rubber = sj.NeoHookean(young=2.8, poisson=0.4, density=1)  # μ = 1
        >>> shear = np.array([[0, 0.5, 0], [0, 0, 0], [0, 0, 0]])  # ∇u; the energy is μ γ² / 2
        >>> print(f"{rubber.strain_energy(shear):.3f}")
        0.125
    """

    def strain_energy(self, tensor: Tensor) -> Array:
        lame, shear = self.lame
        return shear * distortion(tensor) + lame / 2 * jnp.log1p(volume_change(tensor)) ** 2


class Anisotropic(Material):
    """Any linear elastic material under large rotations: `½ eᵀ moduli e`.

    Args:
        moduli: The symmetric 6 × 6 matrix in Voigt's order, for the Green-Lagrange strains
            `e = (E₁₁, E₂₂, E₃₃, 2E₂₃, 2E₁₃, 2E₁₂)`. A `Section` turns its axes.
        density: The mass in a unit of undeformed volume.

    Example:
        >>> material = sj.Anisotropic(np.diag([4, 4, 4, 2, 2, 2]), density=1)
        >>> stretch = np.diag([0.1, 0, 0])  # ∇u, so that E₁₁ = 0.105
        >>> print(f"{material.strain_energy(stretch):.5f}")
        0.02205
    """

    moduli: Any
    density: Any

    def __init__(self, moduli: Any, density: Any) -> None:
        self.moduli = jnp.asarray(moduli) if is_traced(moduli) else np.array(moduli, float)
        self.density = density

    def __check_init__(self) -> None:
        check("density", self.density, 0, np.inf)
        if self.moduli.shape != (6, 6):
            raise ValueError(f"moduli has shape {self.moduli.shape}, but it must be 6 × 6.")
        if not is_traced(self.moduli):
            rounding = 1e-6 * np.abs(self.moduli).max()
            symmetric = np.abs(self.moduli - self.moduli.T).max() < rounding
            if not symmetric or np.linalg.eigvalsh(self.moduli)[0] < -rounding:
                raise ValueError(
                    "The elastic moduli must be symmetric and positive semidefinite, or some "
                    "strain would release energy. Check their order, and Poisson's ratios."
                )

    def strain_energy(self, tensor: Tensor) -> Array:
        strain = green(tensor)
        voigt = jnp.stack([strain[i, j] * (1 + (i != j)) for i, j in VOIGT])
        return jnp.sum(voigt * jnp.sum(self.moduli * voigt[None], axis=1)) / 2


class Orthotropic(Anisotropic):
    """An `Anisotropic` material from its engineering constants.

    Args:
        young: `(E₁, E₂, E₃)`.
        poisson: `(ν₁₂, ν₁₃, ν₂₃)`, where `νᵢⱼ` is the contraction along `j` under a pull along `i`.
        shear: `(G₁₂, G₁₃, G₂₃)`.
        density: The mass in a unit of undeformed volume.

    Example:
        >>> wood = sj.Orthotropic((12e9, 0.9e9, 0.5e9), (0.4, 0.4, 0.5), (7e8, 7e8, 4e7), 450)
        >>> print(f"{1 / np.linalg.inv(wood.moduli)[0, 0]:.3g}")  # E₁
        1.2e+10
    """

    def __init__(self, young: Any, poisson: Any, shear: Any, density: Any) -> None:
        xp: Any = jnp if is_traced(young, poisson, shear) else np
        for name, values in (("young", young), ("poisson", poisson), ("shear", shear)):
            if xp.asarray(values).shape != (3,):
                raise ValueError(f"{name} must list three numbers, not {values!r}.")
            for value in values:
                check(name, value, -np.inf if name == "poisson" else 0, np.inf)
        (first, second, third), (a, b, c) = young, poisson
        compliance = [
            [1 / first, -a / first, -b / first],
            [-a / first, 1 / second, -c / second],
            [-b / first, -c / second, 1 / third],
        ]
        normal = xp.pad(xp.linalg.inv(xp.asarray(compliance)), (0, 3))
        super().__init__(normal + xp.diag(xp.asarray([0, 0, 0, *shear[::-1]])), density)


class Hyperelastic(Material):
    """A material with a strain-energy density `W(F)` of your own.

    Args:
        energy: A scalar JAX function of the 3 × 3 deformation gradient `F`.
        density: The mass in a unit of undeformed volume.

    Example:
        >>> def energy(F):
        ...     return (jnp.sum(F**2) - 3) / 2 - jnp.log(jnp.linalg.det(F))
        >>> material = sj.Hyperelastic(energy, density=1000)
        >>> print(material.strain_energy(np.eye(3)))
        0.0
    """

    identity: ClassVar[int] = 1
    energy: Callable[[Tensor], Any] = eqx.field(static=True)
    density: Any

    def __check_init__(self) -> None:
        if not callable(self.energy):
            raise TypeError("Hyperelastic takes a function energy(F) first, and then the density.")
        check("density", self.density, 0, np.inf)

    def strain_energy(self, tensor: Tensor) -> Array:
        value = self.energy(tensor)
        if value is None or jnp.ndim(value):
            raise ValueError("energy(F) must return one number for a 3 × 3 matrix F.")
        return value


class PlaneStress(Material):
    """A thin sheet, which is free to change its thickness, so that the stress `S₃₃` is zero.

    In the plane it is Hooke's law with `λ` replaced by `2λμ / (λ + 2μ)`.

    Args:
        material: A `StVenantKirchhoff` material.

    Example:
        >>> sheet = sj.PlaneStress(sj.StVenantKirchhoff(210e9, 0.3, 7800))
        >>> plate = sj.solid(sj.examples.box_mesh((2, 1), (2, 1), "quad"), sheet)
        >>> plate.n  # six nodes in the plane
        12
    """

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
        return _hooke(green(tensor), 2 * lame * shear / (lame + 2 * shear), shear)

    def displacement_gradient(self, gradient: Array) -> Tensor:
        lame, shear = self.material.lame
        strain = -lame / (lame + 2 * shear) * jnp.trace(green(gradient))
        return _in_space(gradient, 2 * strain / (1 + jnp.sqrt(1 + 2 * strain)))


def is_built_in(material: Material) -> bool:
    """Return whether no part of its law is a user's code."""
    if isinstance(material, PlaneStress) and not is_built_in(material.material):
        return False
    return type(material).__module__.startswith("symjax.") and type(material) is not Hyperelastic


def volume_change(gradient: Array) -> Array:
    """Return `det(I + ∇u) - 1`."""
    first, second, third = _invariants(_in_space(gradient, 0))
    return first + second + third


def distortion(gradient: Tensor) -> Array:
    """Return `(tr(FᵀF) - 3) / 2 - log J`.

    Its terms of first order cancel. Leaving them out keeps the digits of a small strain.
    """
    first, second, third = _invariants(gradient)
    return jnp.sum(gradient**2) / 2 - second - third + beyond_logarithm(first + second + third)


def _in_space(tensor: Array, corner: Any) -> Tensor:
    return tensor if len(tensor) == 3 else jnp.pad(tensor, (0, 1)) + corner * np.diag([0.0, 0, 1])


def green(gradient: Array) -> Array:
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


def beyond_logarithm(x: Array) -> Array:
    """Return `x - log(1 + x)`, without cancellation."""
    series: Any = 0.0
    for power in range(SERIES_DEGREE, 1, -1):
        series = 1 / power - x * series
    return jnp.where(jnp.abs(x) < SERIES_RADIUS, x**2 * series, x - jnp.log1p(x))


def check(name: str, value: Any, lower: float, upper: float) -> None:
    if not eqx.is_array_like(value) or np.ndim(value):
        raise TypeError(
            f"{name} must be one number, not {value!r}. To make it a parameter, give solid a "
            'function of args for its material: lambda args: NeoHookean(args["young"], ...).'
        )
    if not is_traced(value) and not lower < value < upper:
        bounds = f"lie between {lower} and {upper}" if upper < np.inf else "be positive and finite"
        raise ValueError(f"{name} must {bounds}, but it is {value}.")
