import numpy as np
import pytest
from scipy.linalg import lapack


@pytest.fixture(scope="session")
def wave():
    """The 101 snapshots of the paper's linear wave. The midpoint rule rotates each Fourier mode."""
    n, c, dt = 500, 0.1, 0.01
    s = 10 * np.abs(np.arange(1, n + 1) / n - 0.5)
    modes = np.fft.rfft(np.where(s <= 1, 1 - 1.5 * s**2 + 0.75 * s**3, (2 - s).clip(0) ** 3 / 4))
    frequencies = 2 * c * n * np.sin(np.pi * np.arange(len(modes)) / n)
    angles = np.outer(np.arange(0, 5001, 50), 2 * np.arctan(frequencies * dt / 2))
    q, p = modes * np.cos(angles), -modes * frequencies * np.sin(angles)
    return np.hstack([np.fft.irfft(q), np.fft.irfft(p)])


@pytest.fixture(scope="session")
def sine_gordon():
    """The 1,201 snapshots of the paper's kink, by the midpoint rule."""
    n, dx, dt, speed = 2000, 0.025, 0.0125, 0.2
    width, h = np.sqrt(1 - speed**2), dt**2 / 4
    phase = (dx * np.arange(1, n + 1) - 10) / width
    q, p = 4 * np.arctan(np.exp(phase)), -2 * speed / width / np.cosh(phase)
    *factors, _ = lapack.dpttrf(np.full(n, 1 + 2 * h / dx**2), np.full(n - 1, -h / dx**2))
    boundary = np.append(np.zeros(n - 1), 2 * np.pi / dx**2)
    states = [np.append(q, p)]
    for _ in range(1200):
        for _ in range(10):
            middle = guess = q + dt / 2 * p
            for _ in range(2):
                middle = lapack.dpttrs(*factors, guess + h * (boundary - np.sin(middle)))[0]
            q, p = 2 * middle - q, 4 * (middle - q) / dt - p
        states.append(np.append(q, p))
    return np.array(states)


@pytest.fixture(scope="session")
def with_spectrum():
    """Make a random matrix with the given singular values, and its right singular vectors."""

    def make(shape, values, seed=0):
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in shape)
        return left * values @ right.T, right

    return make


@pytest.fixture(scope="session")
def small(with_spectrum):
    """Thirty states of 24 entries. Most tests use this shape, and share what is compiled for it."""
    return with_spectrum((30, 24), 0.6 ** np.arange(24))[0]


@pytest.fixture(scope="session")
def error():
    """The relative projection error of a basis."""

    def measure(basis, states):
        residual = states - np.asarray(basis.lift(basis.project(states)))
        return np.linalg.norm(residual) / np.linalg.norm(states)

    return measure


@pytest.fixture(scope="session")
def defect():
    """The norm of `AᵀJA - J`."""

    def measure(basis):
        q, p = np.split(np.asarray(basis.matrix), 2)
        return np.linalg.norm(
            q.T @ p - p.T @ q - np.kron([[0, 1], [-1, 0]], np.eye(basis.dim // 2))
        )

    return measure
