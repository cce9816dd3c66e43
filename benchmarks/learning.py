"""Models from data alone, against operator inference as `opinf` does it."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import symjax as sj
from benchmarks.processes import in_new_process
from benchmarks.recorded import DIMS, WAVES, predicted, strip, wave
from benchmarks.timing import Row, duration, error, once

REGULARISATIONS = 10.0 ** np.arange(-10, 2)


class Inferred:
    """An `opinf` model on a POD basis, fitted to the midpoint relation and run by that rule.

    That is the most accurate use of it on these data. The basis is a `joint` one of the whole
    state, or the same for each half. Positions alone get their differences as velocities.
    """

    def __init__(self, runs: list[sj.Recording], dim: int, operators: str, joint: bool) -> None:
        import opinf

        self.positions, self.operators = runs[0].p is None, operators
        rows = np.vstack([self.states(run) for run in runs])
        halves = 1 if joint or self.positions else 2
        basis = opinf.basis.PODBasis(num_vectors=dim if joint else dim // 2)
        self.basis = np.kron(
            np.eye(halves), basis.fit(np.vstack(np.split(rows, halves, 1)).T).entries
        )
        zs, dt = [self.states(run) @ self.basis for run in runs], runs[0].ts[1]
        self.scale, self.size = np.abs(np.vstack(zs)).max(), dim
        self.load = max(np.abs(run.inputs).max() for run in runs) if "B" in operators else 1
        if self.positions:
            rates = [np.gradient(z, dt, axis=0, edge_order=2) for z in zs]
            speed = np.linalg.norm(np.vstack(rates)) / np.linalg.norm(np.vstack(zs))
            zs = [np.hstack([z, rate / speed]) for z, rate in zip(zs, rates, strict=True)]
        self.unit = 1 / speed if self.positions else 1
        self.data = [np.vstack([(z[1:] + z[:-1]) / 2 for z in zs]).T / self.scale]
        self.data.append(
            np.vstack([np.diff(z, axis=0) for z in zs]).T / self.scale / dt * self.unit
        )
        self.data += [np.hstack([self.inputs(run) for run in runs])] * ("B" in operators)

    def states(self, run: sj.Recording) -> np.ndarray:
        return run.q if run.p is None else np.hstack([run.q, run.p])

    def inputs(self, run: sj.Recording) -> Any:
        if run.inputs is None:
            return [None] * (len(run.ts) - 1)
        return (run.inputs[1:, 0] + run.inputs[:-1, 0]) / 2 / self.load

    def fit(self, regularisation: float) -> Any:
        import opinf

        solver = opinf.lstsq.L2Solver(regularisation)
        return opinf.models.ContinuousModel(self.operators, solver=solver).fit(*self.data)

    def error(self, model: Any, run: sj.Recording) -> float:
        dt, identity, states = run.ts[1] / self.unit, np.eye(self.size), self.states(run)
        start = states[0] @ self.basis / self.scale
        zs, inverse = [np.pad(start, (0, self.size - len(start)))], None
        for u in self.inputs(run):
            middle = zs[-1]
            for _ in range(1 if self.operators == "A" else 10):
                if inverse is None or self.operators != "A":
                    inverse = np.linalg.inv(
                        identity - dt / 2 * model.jacobian(0, middle, lambda _, u=u: u)
                    )
                step = inverse @ (middle - zs[-1] - dt / 2 * model.rhs(0, middle, lambda _, u=u: u))
                middle = middle - step
                if np.abs(step).max() < 1e-8:
                    break
            zs.append(2 * middle - zs[-1])
            if not np.abs(zs[-1]).max() < 1e6:
                return np.inf
        return error(self.scale * np.array(zs)[:, : len(start)] @ self.basis.T, states)


def inferred(
    runs: list[sj.Recording], tests: list[sj.Recording], dims: list[int], forms: list[str]
) -> tuple[float, float, str]:
    """Return the error of the model that best repeats its training, and the time to find it."""
    start, trials = time.perf_counter(), []
    for choice in itertools.product(dims, forms, [False] + [True] * (runs[0].p is not None)):
        setup = Inferred(runs, *choice)
        for model in map(setup.fit, REGULARISATIONS):
            trials.append((np.mean([setup.error(model, run) for run in runs]), setup, model))
    (_, setup, model), seconds = min(trials, key=lambda x: x[0]), time.perf_counter() - start
    found = float(np.mean([setup.error(model, run) for run in tests]))
    return found, seconds, f"`{setup.operators}` at dim {setup.size}"


def waves() -> Iterator[Row]:
    for name, (trained, tested, dt, published) in WAVES.items():
        runs, tests = [wave(a, 0.02, 10) for a in trained], [wave(a, dt, 100) for a in tested]
        for dim, theirs in zip(DIMS, published, strict=True):
            model, seconds, _ = once(lambda: sj.learn(runs, dim=dim))  # noqa: B023
            ours = np.mean([error(predicted(model, x), np.hstack([x.q, x.p])) for x in tests])
            work, took = f"Wave, {name}, dim {dim}", f"took {duration(seconds)}"
            yield Row(
                f"{work}, against Gruber and Tezaur",
                f"{ours:.2e}",
                f"{theirs:.2e}",
                ours / theirs,
                took,
                most=1.1,
            )
            other, seconds, _ = inferred(runs, tests, [dim], ["A"])
            yield Row(
                "The same, against opinf",
                f"{ours:.2e}",
                f"{other:.2e}",
                ours / other,
                f"opinf took {duration(seconds)}",
                most=1,
            )


def learned_strip(name: str, noise: float) -> list[float]:
    runs, test = strip(name, noise)
    model = sj.learn(runs)
    return [error(predicted(model, test).q, test.q), model.dim, model.estimated_error]


def strips() -> Iterator[Row]:
    for (name, target), noise in itertools.product(
        [("clamped", 1e-3), ("cantilever", 5e-3)], [0, 0.01]
    ):
        (ours, dim, held), seconds, _ = in_new_process("learning", "learned_strip", name, noise)
        work, target = f"Strip, {name}" + ", 1% noise" * bool(noise), 3e-2 if noise else target
        text = f"dim {dim}; {held:.1e} on validation data; took {duration(seconds)}"
        yield Row(
            f"{work}, against the aim", f"{ours:.1e}", f"{target:.0e}", ours / target, text, most=1
        )
        runs, test = strip(name, noise)
        other, seconds, chosen = inferred(runs, [test], [2, 4, 6, 8], ["AB", "AHB", "AHGB"])
        text = f"{chosen}; took {duration(seconds)}"
        yield Row(
            "The same, against opinf", f"{ours:.1e}", f"{other:.1e}", ours / other, text, most=0.33
        )
