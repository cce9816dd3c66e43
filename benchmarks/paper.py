"""Redraw the figures and the table of Peng and Mohseni (2016), at the paper's sizes.

`python -m benchmarks.paper [folder]` writes the figures, by default to `docs/figures`, and prints
the table.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot

import symjax as sj
from benchmarks import peers
from benchmarks.timing import ROOT, timed
from symjax.reduction.hyper.deim import nonlinear_snapshots
from symjax.reduction.training.data import Training

GAMMA = 0.01
STYLES = {
    "full": {"color": "0.6", "linewidth": 3},
    "POD": {"color": "C0"},
    "cotangent lift": {"color": "C3"},
    "complex SVD": {"color": "k"},
    "tangent lift": {"color": "C2"},
    "NLP": {"color": "C4"},
    "DEIM": {"color": "C9"},
    "SDEIM": {"color": "C1"},
}


class Runs:
    """Errors, energies and a few profiles of models, keyed by name and dimension."""

    def __init__(self, example: Any, expected: np.ndarray, settings: dict, moments: list) -> None:
        self.example, self.expected, self.settings = example, expected, settings
        self.ts = np.linspace(0, settings["t_end"], len(expected))
        self.moments = [np.argmin(np.abs(self.ts - t)) for t in moments]
        self.errors: dict[tuple, np.ndarray] = {}
        self.energies: dict[tuple, np.ndarray] = {}
        self.profiles: dict[tuple, np.ndarray] = {}

    def add(self, key: tuple, model: Any) -> None:
        run = sj.simulate(model, self.example.x0, throw=False, **self.settings)
        xs, width = np.asarray(run.xs), self.expected.shape[1]
        with np.errstate(all="ignore"):
            self.errors[key] = np.linalg.norm(xs[:, :width] - self.expected, axis=1)
        self.energies[key] = np.asarray(run.energy) * np.diff(self.example.grid)[0]
        self.profiles[key] = xs[self.moments, : self.example.system.n]
        if not run.ok:
            self.errors[key][-1] = np.inf

    def total(self, key: tuple) -> float:
        with np.errstate(all="ignore"):
            total = float(np.sqrt(np.trapezoid(self.errors[key] ** 2, self.ts)))
        return total if np.isfinite(total) else np.inf

    def over_time(self, ax: Any, curves: dict, keys: list, ylabel: str, **limits: Any) -> None:
        for name, dim in keys:
            dashes = ":" if dim and dim == min(d for _, d in keys if d) else "-"
            label = f"{name}, {dim}" if dim else name
            ax.plot(self.ts, curves[name, dim], dashes, label=label, **STYLES[name])
        ax.set(xlabel="t", ylabel=ylabel, **limits)

    def against_dim(self, ax: Any, names: list, dims: range) -> None:
        for name in names:
            totals = [self.total((name, 0 if name == "full" else dim)) for dim in dims]
            ax.semilogy(dims, totals, ".-", label=name, **STYLES[name])
        ax.set(xlabel="dim", ylabel="total error")

    def shapes(self, ax: Any, dim: int) -> None:
        for key, dashes in (
            (("full", 0), "-"),
            (("POD", dim), "--"),
            (("cotangent lift", dim), ":"),
        ):
            lines = ax.plot(self.example.grid, self.profiles[key].T, dashes, **STYLES[key[0]])
            lines[0].set_label(key[0])
        times = ", ".join(f"{self.ts[i]:g}" for i in self.moments)
        ax.set(xlabel="x", ylabel=f"u at t = {times}, dim {dim}")


def panels(count: int) -> Any:
    size = {"figsize": (5.2 * count, 3.6), "layout": "constrained"}
    return pyplot.subplots(1, count, squeeze=False, **size)[1][0]


def save(axes: Any, path: Path) -> None:
    entries = {}
    for ax in axes:
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    axes[0].figure.legend(entries.values(), entries, loc="outside right center", fontsize=8)
    axes[0].figure.savefig(path, dpi=80)
    pyplot.close(axes[0].figure)


def spectra(ax: Any, values: dict, count: int) -> None:
    for name, each in values.items():
        repeated = np.repeat(each, count // len(each))
        ax.semilogy(np.arange(1, count + 1), repeated, label=name, **STYLES[name])
    ax.set(xlabel="mode", ylabel="singular value")


def wave(folder: Path) -> None:
    example, dims = sj.examples.linear_wave(), range(10, 81, 10)
    (system, x0), settings = example, {"dt": 0.01, "t_end": 50.0}
    full = sj.simulate(system, x0, **settings)
    snapshots, runs = full.xs[::50], Runs(example, np.asarray(full.q), settings, [0, 2.5, 5])
    runs.add(("full", 0), system)
    fits = {
        "POD": sj.pod,
        "cotangent lift": sj.cotangent_lift,
        "complex SVD": sj.complex_svd,
        "tangent lift": sj.tangent_lift,
        "NLP": lambda xs, dim, gamma: sj.nlp_psd(
            xs, dim, gamma=gamma, search_dim=100, start=bases["cotangent lift"]
        ),
    }
    print("| dim | λ* | abs(a*) |", " | ".join(fits), "|\n" + "|---" * 8 + "|")
    for dim in dims:
        bases: dict[str, Any] = {}
        for name, fit in fits.items():
            bases[name] = fit(snapshots, dim, gamma=GAMMA)
            runs.add((name, dim), sj.reduce(system, None, basis=bases[name]))
        pod = sj.reduce(system, None, basis=bases["POD"])
        values, vectors = np.linalg.eig(np.array([pod.vector_field(z) for z in np.eye(dim)]).T)
        worst = np.argmax(values.real)
        value, share = values[worst], abs(vectors[:, worst] @ np.asarray(pod.basis.project(x0)))
        text = f"{value.real:.4g}" + f" ± {abs(value.imag):.3g}i" * bool(value.imag)
        totals = [f"{runs.total((name, dim)):.5g}" for name in fits]
        print(f"| {dim} | {text} | {share:.3g} |", " | ".join(totals), "|", flush=True)

    axes = panels(2)
    runs.shapes(axes[0], 20)
    spectra(axes[1], {name: bases[name].singular_values for name in list(fits)[:3]}, 80)
    save(axes, folder / "wave-modes.png")
    axes, keys = panels(2), [(name, dim) for name in fits for dim in (20, 40)]
    runs.over_time(axes[0], runs.errors, keys, "error of q", yscale="log", ylim=(1e-4, 1e2))
    runs.over_time(axes[1], runs.energies, [("full", 0), *keys], "energy", ylim=(0.07, 0.09))
    save(axes, folder / "wave-errors.png")
    axes = panels(1)
    runs.against_dim(axes[0], list(fits), dims)
    save(axes, folder / "wave-convergence.png")


def kink(folder: Path) -> None:
    example, dims = sj.examples.sine_gordon(), range(40, 201, 20)
    (system, x0), settings = example, example.settings
    full = timed(lambda: sj.simulate(system, x0, **settings))
    xs = full.result.xs
    runs = Runs(example, sj.examples.kink(example.grid, full.result.ts), settings, [0, 25, 75])
    runs.add(("full", 0), system)
    seconds: dict[str, list[float]] = {"full": [full.seconds] * len(dims)}
    for dim in dims:
        pod = sj.pod(xs, dim)
        models = {
            "POD": sj.reduce(system, None, basis=pod, hyper=None),
            "cotangent lift": sj.reduce(system, None, basis=sj.cotangent_lift(xs, dim), hyper=None),
            "complex SVD": sj.reduce(system, None, basis=sj.complex_svd(xs, dim), hyper=None),
            "DEIM": sj.reduce(system, xs, basis=pod, hyper=sj.DEIM(points=dim)),
            "SDEIM": sj.reduce(system, xs, dim=dim, hyper=sj.SDEIM()),
        }
        for name, rom in models.items():
            runs.add((name, dim), rom)
            seconds.setdefault(name, []).append(np.nan)
            if np.isfinite(runs.total((name, dim))):
                work = timed(lambda rom=rom: sj.simulate(rom, x0, **settings), 0)
                seconds[name][-1] = work.seconds
        print(dim, {name: f"{runs.total((name, dim)):.3g}" for name in models}, flush=True)

    axes = panels(2)
    runs.shapes(axes[0], 60)
    values = {name: rom.basis.singular_values for name, rom in models.items()}
    values["DEIM"] = sj.pod(
        nonlinear_snapshots(system, Training.of(system, xs)), 200
    ).singular_values
    spectra(axes[1], values, 200)
    save(axes, folder / "kink-modes.png")
    keys = [("full", 0), *((name, dim) for name in models for dim in (60, 140))]
    for file, curves, limits in (
        ("errors", runs.errors, {"ylabel": "error", "yscale": "log", "ylim": (1e-4, 1e3)}),
        ("energy", runs.energies, {"ylabel": "energy", "ylim": (8.1, 8.4)}),
    ):
        axes = panels(2)
        for ax, end in zip(axes, (150, 5), strict=True):
            runs.over_time(ax, curves, keys, xlim=(0, end), **limits)
        save(axes, folder / f"kink-{file}.png")
    axes = panels(2)
    runs.against_dim(axes[0], list(seconds), dims)
    for name, times in seconds.items():
        axes[1].semilogy(dims, times, ".-", **STYLES[name])
    axes[1].set(xlabel="dim", ylabel="seconds for a run")
    save(axes, folder / "kink-convergence.png")


def textbook() -> None:
    """Print the speed-up over Newton's method as a textbook writes it, scaled from 200 steps."""
    example = sj.examples.sine_gordon()
    rom = sj.reduce(example.system, example.scenario, dim=80)
    reduced = timed(lambda: example.scenario.run(rom)).seconds
    newton = timed(lambda: peers.scipy_newton(np.asarray(example.x0), 0.025, example.dt, 200))
    seconds = newton.seconds * example.t_end / example.dt / 200
    print(
        f"Textbook Newton {seconds:.3g} s; reduced {reduced:.3g} s; {seconds / reduced:,.0f} times"
    )


def headline(folder: Path) -> None:
    """Draw the picture in the README."""
    example = sj.examples.sine_gordon()
    full = sj.simulate(*example, **example.settings)
    rom = sj.reduce(example.system, full, dim=80)
    axes = sj.plots.side_by_side(
        full, sj.simulate(rom, example.x0, **example.settings), example.grid
    )
    axes[0].set_title(f"full: {example.system.state_size:,} unknowns")
    axes[1].set_title(f"reduced: {rom.dim} unknowns")
    axes[0].figure.savefig(folder / "full-and-reduced.png", dpi=80)


if __name__ == "__main__":
    # Several of the paper's models are poor on purpose.
    warnings.simplefilter("ignore", sj.SymjaxWarning)
    target = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "figures"
    target.mkdir(parents=True, exist_ok=True)
    for draw in (headline, wave, kink):
        draw(target)
    textbook()
