"""Polynomial terms and functions of sums, against exact Galerkin."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks.timing import Row, error, faster, slower, timed

N = 10_000
X = (np.arange(N) + 0.5) / N
Energy = Callable[[Any, Any], Any]
Times = dict[str, Any]


def _explicit(dt: float, steps: int) -> Times:
    saved = {"t_end": steps * dt, "save_every": steps // 100}
    return {"dt": dt, **saved, "integrator": sj.StormerVerlet()}


def string(size: float) -> tuple[Energy, np.ndarray, Times]:
    def energy(q: Any, p: Any) -> Any:
        stretch = N * jnp.sum(jnp.diff(q, prepend=0.0, append=0.0) ** 2)
        return N * p @ p / 2 + stretch / 2 + stretch**2 / 4

    bow = np.sin(np.pi * (np.arange(N) + 1) / (N + 1))
    shape = bow * np.exp(2 * size * (bow**2 - 1))
    return energy, np.r_[0.3 * size * shape, 0 * X], _explicit(4e-5, 50_000)


def plate(size: float) -> tuple[Energy, np.ndarray, Times]:
    """Von Kármán's plate, simply supported, with its stress function by a sine transform."""
    side = 100
    waves = np.pi * np.arange(1, side + 1)
    sines = np.sin(np.outer(waves, np.arange(1, side + 1)) / (side + 1)) * (2 / (side + 1)) ** 0.5
    compliance = 1 / (waves[:, None] ** 2 + waves**2)

    def energy(q: Any, p: Any) -> Any:
        w = jnp.pad(q.reshape(side, side), 1) * (side + 1) ** 2
        xx, yy = jnp.diff(w, 2, 0)[:, 1:-1], jnp.diff(w, 2, 1)[1:-1]
        xy = (w[2:, 2:] - w[2:, :-2] - w[:-2, 2:] + w[:-2, :-2]) / 4
        stress = compliance * (sines @ (xx * yy - xy**2) @ sines)
        return p @ p / 2 + jnp.sum((xx + yy) ** 2) / 2 + 2 * jnp.sum(stress**2)

    shape = np.outer(sines[0], sines[0] + 0.2 * sines[1]).ravel()
    return energy, np.r_[size * shape / shape.max(), 0 * X], _explicit(1e-5, 20_000)


def schrodinger_poisson(size: float) -> tuple[Energy, np.ndarray, Times]:
    k = np.fft.fftfreq(N, 1 / N)
    # The kinetic symbol is `k²` for the waves that carry the motion, and bounded for the others.
    symbol = k**2 / (1 + (k / 4) ** 2)

    def energy(q: Any, p: Any) -> Any:
        density = q**2 + p**2
        potential = jnp.fft.ifft(jnp.fft.fft(density) / (1 + k**2)).real
        return symbol @ jnp.abs(jnp.fft.fft(q + 1j * p)) ** 2 / (2 * N) + density @ potential / 2

    return (
        energy,
        np.r_[1 + 0.3 * size * np.cos(2 * np.pi * X), 0 * X],
        {"dt": 0.002, "t_end": 2.0, "save_every": 10},
    )


def rotors(size: float) -> tuple[Energy, np.ndarray, Times]:
    def energy(q: Any, p: Any) -> Any:
        return p @ p / 2 - (jnp.cos(q).sum() ** 2 + jnp.sin(q).sum() ** 2) / (2 * N)

    return energy, np.r_[size * (3 * X - 1.5), 0.3 * np.sin(2 * np.pi * X)], _explicit(0.005, 2000)


def plasma(size: float) -> tuple[Energy, np.ndarray, Times]:
    harmonics = np.arange(1.0, 4)

    def energy(q: Any, p: Any) -> Any:
        phases = harmonics[:, None] * q[None]
        power = jnp.cos(phases).sum(1) ** 2 + jnp.sin(phases).sum(1) ** 2
        return p @ p / 2 + jnp.sum(power / harmonics**2) / N

    return (
        energy,
        np.r_[2 * np.pi * X - np.pi, 0.5 * size * np.sin(2 * np.pi * X)],
        _explicit(0.01, 500),
    )


def five_energies() -> Iterator[Row]:
    for case, dim in (
        (string, 12),
        (plate, 16),
        (schrodinger_poisson, 10),
        (rotors, 16),
        (plasma, 12),
    ):
        energy, _, times = case(1.0)
        system = sj.HamiltonianSystem(energy, N)
        *trained, unseen = (sj.Scenario(case(size)[1], **times) for size in (0.8, 1, 0.9))
        rom = sj.reduce(system, [each.run(system) for each in trained], dim=dim)
        exact = sj.reduce(system, None, basis=rom.basis, hyper=None)
        ours, theirs = (timed(functools.partial(unseen.run, x), 0.5) for x in (rom, exact))
        form = f"{rom.num_points} points" if rom.num_points else "a polynomial"
        text = f"error {error(ours.result, unseen.run(system)):.1e} at an untrained amplitude"
        yield faster(f"`{case.__name__}`, dim {dim}, {form}", ours, theirs, text, 10)


def polynomial_chain() -> Iterator[Row]:
    def energy(q: Any, p: Any) -> Any:
        strain = len(q) * jnp.diff(q)
        return p @ p / 2 + jnp.sum(strain**2 / 2 + strain**3 / 30 + strain**4 / 40)

    times = []
    for n in (1000, 100_000):
        waves = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(1, 11)) / n)
        basis, system = np.kron(np.eye(2), waves * (2 / n) ** 0.5), sj.HamiltonianSystem(energy, n)
        scenario = sj.Scenario(
            np.r_[waves[:, 0] / 3, np.zeros(n)], dt=0.01, t_end=200.0, save_every=100
        )
        rom = sj.reduce(system, None, basis=basis)
        times.append(timed(functools.partial(scenario.run, rom)))
        if len(times) == 1:
            exact, z = sj.reduce(system, None, basis=basis, hyper=None), times[0].result.zs[-1]
            gap = error(rom.vector_field(z), exact.vector_field(z))
            text = (
                f"runs of 20,000 steps differ by {error(times[0].result, scenario.run(exact)):.0e}"
            )
            work = "Quartic chain, dim 20: the field's difference from exact Galerkin"
            yield Row(work, f"{gap:.0e}", "1e-10", gap / 1e-10, text, most=1)
    yield slower("Such a run at `n` = 100,000, against `n` = 1,000", times[1], times[0], "", 1.25)
