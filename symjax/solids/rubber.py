"""Rubbers whose energy is a polynomial in the invariants of the volume-preserving strain."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced
from symjax.solids.materials import (
    Material,
    Tensor,
    beyond_logarithm,
    check,
    distortion,
    green,
    volume_change,
)


class Rivlin(Material):
    """`Σ cᵢⱼ (Ī₁ - 3)ⁱ (Ī₂ - 3)ʲ + Σ kᵢ (J - 1)²ⁱ`, with `Ī₁ = J^(-2/3) I₁`, `Ī₂ = J^(-4/3) I₂`.

    Attributes:
        deviatoric: `cᵢⱼ`, by `(i, j)`.
        volumetric: `kᵢ`, from `i = 1`. Abaqus's `Dᵢ` is `1 / kᵢ`.
    """

    deviatoric: Mapping[tuple[int, int], Any]
    volumetric: Sequence[Any]
    density: Any

    def __check_init__(self) -> None:
        check("density", self.density, 0, np.inf)
        for (i, j), value in self.deviatoric.items():
            check(f"c{i}{j}", value, -np.inf, np.inf)
        check("bulk", 2 * self.volumetric[0], 0, np.inf)
        shear = self.deviatoric.get((1, 0), 0) + self.deviatoric.get((0, 1), 0)
        if not is_traced(shear) and shear <= 0:
            raise ValueError(
                f"The shear modulus, 2 (c10 + c01), must be positive, not {2 * shear}."
            )

    def strain_energy(self, tensor: Tensor) -> Array:
        swelling, strain, rest = volume_change(tensor), green(tensor), distortion(tensor)
        trace = strain[0, 0] + strain[1, 1] + strain[2, 2]
        # `J^(2/3) - 1` and `J^(4/3) - 1`. As in `distortion`, no term of first order is formed.
        a, b = (jnp.expm1(power * jnp.log1p(swelling)) for power in (2 / 3, 4 / 3))
        first = (2 * rest - 3 * beyond_logarithm(a)) / (1 + a)
        second = (4 * rest + 2 * (trace**2 - jnp.sum(strain**2)) - 3 * beyond_logarithm(b)) / (
            1 + b
        )
        terms = [c * first**i * second**j for (i, j), c in self.deviatoric.items()]
        terms += [k * swelling ** (2 * i) for i, k in enumerate(self.volumetric, 1)]
        return sum(terms[1:], terms[0])


class MooneyRivlin(Rivlin):
    """The rubber `c10 (Ī₁ - 3) + c01 (Ī₂ - 3) + bulk/2 (J - 1)²` (Mooney, 1940; Rivlin, 1948).

    `Ī₁` and `Ī₂` are the invariants of `J^(-2/3) FᵀF`, with `J = det F`.

    Args:
        c10, c01: The coefficients. The shear modulus is `2 (c10 + c01)`.
        bulk: The bulk modulus. Abaqus's `D1` is `2 / bulk`.
        density: The mass in a unit of undeformed volume.

    Example:
        >>> rubber = sj.MooneyRivlin(c10=0.3, c01=0.1, bulk=20, density=1)
        >>> shear = np.array([[0, 0.5, 0], [0, 0, 0], [0, 0, 0]])  # ∇u; (c10 + c01) γ²
        >>> print(f"{rubber.strain_energy(shear):.3f}")
        0.100
    """

    def __init__(self, c10: Any, c01: Any, bulk: Any, density: Any) -> None:
        super().__init__({(1, 0): c10, (0, 1): c01}, (bulk / 2,), density)


class Yeoh(Rivlin):
    """The rubber `c10 (Ī₁ - 3) + c20 (Ī₁ - 3)² + c30 (Ī₁ - 3)³ + bulk/2 (J - 1)²` (Yeoh, 1993).

    Args:
        c10, c20, c30: The coefficients. The shear modulus is `2 c10`.
        bulk, density: As for `MooneyRivlin`.

    Example:
        >>> rubber = sj.Yeoh(c10=0.5, c20=-0.1, c30=0.02, bulk=20, density=1)
        >>> shear = np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]])  # ∇u, so that Ī₁ - 3 = 1
        >>> print(f"{rubber.strain_energy(shear):.2f}")
        0.42
    """

    def __init__(self, c10: Any, c20: Any, c30: Any, bulk: Any, density: Any) -> None:
        super().__init__({(1, 0): c10, (2, 0): c20, (3, 0): c30}, (bulk / 2,), density)
