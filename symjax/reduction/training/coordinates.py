"""Snapshots in coordinates in which the mass is the identity, and the shapes that fit them."""

from collections.abc import Iterator

import numpy as np

from symjax.bases.host_pod import host_pod


class MassCoordinates:
    """The rows `q` and `p` of snapshots on a basis `diag(Φ, MΦ)` with `ΦᵀMΦ = I`.

    Attributes:
        gamma: The weight that makes `p` vary as much as `q`, so that units do not matter.
    """

    def __init__(self, zs: np.ndarray) -> None:
        halves = np.split(zs, 2, axis=1)
        sizes = [np.linalg.norm(x - x.mean(axis=0)) or np.linalg.norm(x) for x in halves]
        self.gamma = float(sizes[0] / sizes[1]) if all(sizes) else 1.0
        # All fits depend on the Gram matrix of the rows alone, which their triangle shares.
        self.zs = np.linalg.qr(zs, mode="r") if len(zs) > zs.shape[1] else zs
        self.q, self.p = np.split(self.zs, 2, axis=1)
        self._pods: dict[complex, np.ndarray] = {}

    def pod(self, weight: complex, k: int) -> np.ndarray:
        """Return the `k` leading POD modes of `q` and `weight γ p`; for `1j`, of their sum."""
        if weight not in self._pods:
            p = weight * self.gamma * self.p
            rows = self.q + p if weight in (0, 1j) else np.vstack([self.q, p])
            self._pods[weight] = host_pod(rows)[0]
        return self._pods[weight][:, :k]

    def ritz_modes(self, stiffness: np.ndarray, k: int) -> Iterator[tuple[np.ndarray, str]]:
        """Yield the `k` modes with the most energy and motion, the most energy, and the lowest."""
        squares, modes = np.linalg.eigh(stiffness)
        stacked = np.vstack([self.q, self.gamma * self.p])
        # Modes of one frequency may be mixed freely, so gather the motion in few of them.
        noise = 1e3 * np.finfo(squares.dtype).eps * np.abs(squares).max()
        apart = np.diff(squares) > noise + 1e-9 * np.abs(squares[1:])
        for group in np.split(np.arange(len(modes)), np.flatnonzero(apart) + 1):
            if len(group) > 1:
                modes[:, group] = modes[:, group] @ host_pod(stacked @ modes[:, group])[0]
        motion = ((self.q @ modes) ** 2).sum(axis=0)
        energy = np.abs(squares) * motion + ((self.p @ modes) ** 2).sum(axis=0)
        shares, seen = [x / (x.sum() or 1) for x in (energy, motion)], []
        rankings = {"": -sum(shares), "energy-ranked ": -shares[0], "lowest ": np.abs(squares)}
        for name, ranking in rankings.items():
            kept = np.argsort(ranking, kind="stable")[:k]
            if set(kept) not in seen:
                seen.append(set(kept))
                yield modes[:, kept], f"{name}Ritz"
