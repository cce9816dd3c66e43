"""The nonlinear terms of a reduced energy at given parameters, in NumPy."""

from typing import ClassVar

import numpy as np

from symjax.terms.graph.host_density import CompiledDensity, block_rows


class HostEnergy:
    """A function of the reduced state `z`.

    Attributes:
        quartic: Whether it is a polynomial of degree at most 4.
        approximate: Whether it is a sample, whose error is far above rounding.
        calls: About how many calls of a compiled program an evaluation takes as long as.
    """

    quartic: ClassVar[bool] = False
    approximate: bool = False
    calls: int = 1

    def value(self, z: np.ndarray) -> float:
        raise NotImplementedError

    def gradient(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def hessian(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class HostQuartic(HostEnergy):
    """A quartic form in `y = (1, inputs @ z + offsets)`.

    Its Hessian `H` in `y` is linear in the products `yᵢ yⱼ`. By Euler's theorem on homogeneous
    functions, its gradient is then `H y / 3` and its value `yᵀ H y / 12`.

    Args:
        hessian_map: From those products, as an upper triangle lists them, to the same of `H`.
        places: Where each entry of a symmetric matrix lies in that list.
    """

    quartic: ClassVar[bool] = True

    def __init__(
        self, inputs: np.ndarray, offsets: np.ndarray, hessian_map: np.ndarray, places: np.ndarray
    ) -> None:
        self.inputs, self.offsets = np.pad(inputs, ((1, 0), (0, 0))), np.append(1.0, offsets)
        self.hessian_map, self.places, self.thirds = hessian_map, places, self.inputs / 3
        self.first, self.second = np.triu_indices(len(places))

    def value(self, z: np.ndarray) -> float:
        y, hessian = self._at(z)
        return float(y @ hessian @ y / 12)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        y, hessian = self._at(z)
        return hessian.dot(y).dot(self.thirds)

    def hessian(self, z: np.ndarray) -> np.ndarray:
        return self.inputs.T @ self._at(z)[1] @ self.inputs

    def _at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = self.inputs.dot(z) + self.offsets
        return y, self.hessian_map.dot(y[self.first] * y[self.second])[self.places]


class HostRows(HostEnergy):
    """`Σᵢ weightsᵢ φᵢ(mapsᵢ z + offsetsᵢ)`."""

    def __init__(
        self, density: CompiledDensity, maps: np.ndarray, offsets: np.ndarray, weights: np.ndarray
    ) -> None:
        rows, self.used = np.flatnonzero(weights), np.flatnonzero(maps.any(axis=(0, 1)))
        self.density, self.offsets = density.select(rows), offsets[rows]
        self.weights = weights[rows]
        self.maps = maps[rows][..., self.used].reshape(self.offsets.size, len(self.used))
        self.approximate = bool((self.weights != 1).any())
        self.calls = -(-len(rows) // block_rows(offsets.shape[1]))

    def value(self, z: np.ndarray) -> float:
        return float(self.weights @ self.density.values(self._inputs(z)))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        gradient, stresses = np.zeros(len(z)), self.density.gradients(self._inputs(z))
        gradient[self.used] = (self.weights[:, None] * stresses).ravel() @ self.maps
        return gradient

    def hessian(self, z: np.ndarray) -> np.ndarray:
        hessian, moduli = np.zeros((len(z), len(z))), self.density.hessians(self._inputs(z))
        stresses = self.weights[:, None, None] * moduli @ self.maps.reshape(*self.offsets.shape, -1)
        hessian[np.ix_(self.used, self.used)] = self.maps.T @ stresses.reshape(self.maps.shape)
        return hessian

    def _inputs(self, z: np.ndarray) -> np.ndarray:
        return (self.maps @ z[self.used]).reshape(self.offsets.shape) + self.offsets
