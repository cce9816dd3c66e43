"""Empirical cubature: a few weighted rows that stand for the whole of a local term.

The weights are fitted, by greedy non-negative least squares (Lawson and Hanson), to three things
along the snapshots: the term's reduced gradient, its value, and its Hessian in random directions
of the basis. The last keeps modes that the snapshots barely excite from getting a wrong stiffness.

A row adds `gradients[row, :, sample] @ maps[row]` to the gradient, so the inner product of two
rows' contributions is a product of two small ones. The fit needs those alone, for the chosen rows,
and never forms the matrix of all contributions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.compiling import setup_jit
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, local_term
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Training
from symjax.systems.parameters import Leaves
from symjax.terms.analysis import generic_args
from symjax.terms.graph.local import Density

# The rows that are kept of each term, with their weights, by the term's position.
Samples = dict[int, tuple[np.ndarray, np.ndarray]]


class _Cases(NamedTuple):
    """Reduced states, a time and a direction for each, and the parameters of all.

    Attributes:
        scales: The square root of the number of snapshots that each state stands for.
        multipliers: For a function of sums, those of the sums at each state.
    """

    zs: np.ndarray
    ts: np.ndarray
    directions: np.ndarray
    args: Leaves
    weight: float
    scales: np.ndarray
    multipliers: np.ndarray | None = None


class Cubature:
    """The greedy fit for all local terms of an exact model, which can be extended point by point.

    Attributes:
        states, state_budget: The least and the most states that the fit sees, and between those,
            how many inputs times states it affords: 400 MB.
        pool: Points are handled in blocks of so many inputs, and one such block is the pool to
            choose from.
        value_weight, hessian_weight, parameter_weight: Those of the term's value, of its Hessian,
            and of its gradient at other parameters, against 1 for its gradient. Without the value,
            the sine-Gordon example runs as well, but its energy is off by a large constant.
        few_points: A term with no more is kept whole.
    """

    states: tuple[int, int] = (40, 240)
    state_budget: float = 5e7
    pool: int = 24_000
    value_weight: float = 0.1
    hessian_weight: float = 0.03
    parameter_weight: float = 0.1
    few_points: int = 8

    def __init__(self, rom: ReducedSystem, training: Training) -> None:
        local = rom.hamiltonian.local_terms
        self.whole = {
            term.position: (np.arange(term.rows), np.ones(term.rows))
            for term in local
            if term.rows <= self.few_points
        }
        fits = {
            term.position: _TermFit(rom, term, training)
            for term in local
            if term.rows > self.few_points
        }
        # A term that the snapshots never excite gives the fit nothing to go by.
        self.fits = {position: fit for position, fit in fits.items() if fit.goal > 0}
        self.rows = sum(term.rows for term in local if term.position in self.fits)

    @property
    def points(self) -> int:
        chosen = sum(len(fit.chosen) for fit in self.fits.values())
        return chosen + sum(len(x) for x, _ in self.whole.values())

    @property
    def finished(self) -> bool:
        return all(fit.finished for fit in self.fits.values())

    def extend(self, points: int, residual: float = 0.0) -> Samples:
        """Add rows to whichever term fits worst, up to `points` or down to `residual`."""
        while not self.finished:
            fit = max((x for x in self.fits.values() if not x.finished), key=lambda x: x.residual)
            if fit.chosen and (self.points >= points or fit.residual <= residual):
                break
            fit.add_point()
        return self.whole | {position: fit.sample() for position, fit in self.fits.items()}


class _TermFit:
    def __init__(self, rom: ReducedSystem, exact: ExactTerm, training: Training) -> None:
        split = rom.full_model("Sampling").split
        term, sums = local_term(split, exact.position), split.terms[exact.position].sums
        rows, width = term.index.shape
        cases, scales = _cases(rom, training, rows * width)
        offsets, maps = map(np.asarray, rom.frame.row_maps(term, term.index))
        used = np.flatnonzero(maps[..., : rom.dim].any(axis=(0, 1)))

        def evaluate(block: np.ndarray) -> tuple[np.ndarray, ...]:
            density, inputs = term.density.select(block), (maps[block], offsets[block])
            parts = [_evaluate(density, *inputs, x._replace(weight=0)) for x in cases]
            values, gradients, curvatures = (
                np.concatenate(x, -1, dtype=float) for x in zip(*parts, strict=True)
            )
            data = np.concatenate([gradients, curvatures], axis=-1)
            return values, data, inputs[0][..., used] @ scales[np.ix_(used, used)]

        size = max(Cubature.pool // width, 2000)
        if sums is not None:
            some = np.linspace(0, rows - 1, min(size, rows)).astype(int)
            given = term.density.select(some), maps[some], offsets[some]
            cases = _with_multipliers(cases, sums.outer.count, given)
        value_goal: Any = 0.0
        gradient_goal: Any = 0.0
        activity = np.zeros(rows)
        # The last block is shifted back to keep one shape, and counts only its new rows.
        for start in range(0, rows, size):
            block = np.arange(max(0, min(start, rows - size)), min(start + size, rows))
            values, data, tests = (x[start - block[0] :] for x in evaluate(block))
            value_goal += values.sum(axis=0)
            gradient_goal += data.reshape(-1, data.shape[-1]).T @ tests.reshape(-1, len(used))
            activity[start : start + size] = _norms(np.nan_to_num(data, copy=False)) * _norms(tests)
        self.pool = np.arange(rows)
        if rows > size:
            chance = activity / (activity.mean() or 1) + 0.1
            self.pool = np.sort(
                np.random.default_rng(0).choice(rows, size, False, chance / chance.sum())
            )
            values, data, tests = evaluate(self.pool)

        value_weights, gradient_weights = _balance(cases, value_goal, gradient_goal)
        value_goal = np.nan_to_num(value_goal) * value_weights
        gradient_goal = np.nan_to_num(gradient_goal) * gradient_weights[:, None]
        self.values = np.nan_to_num(values) * value_weights
        self.gradients = (np.nan_to_num(data) * gradient_weights).reshape(-1, len(gradient_weights))
        self.tests, self.width = tests.reshape(-1, len(used)), width
        self.goal = (
            float(np.sum(value_goal**2) + np.sum(gradient_goal**2)) if gradient_goal.any() else 0.0
        )
        self.overlap = self.values @ value_goal
        self.overlap += (
            (self.gradients @ gradient_goal * self.tests).sum(axis=1).reshape(-1, width).sum(axis=1)
        )
        gradients = self.gradients.reshape(len(self.pool), width, -1)
        squares = (gradients @ gradients.mT * (tests @ tests.mT)).sum(axis=(1, 2))
        squares += (self.values**2).sum(axis=1)
        self.norms = np.sqrt(np.where(squares > 0, squares, np.inf))
        self.chosen: list[int] = []
        self.gram = np.empty((64, len(self.pool)))
        self.weights, self.factor = np.zeros(0), np.zeros((0, 0))
        self.residual, self.finished = 1.0, False
        self.setbacks = 0

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.chosen)
        return self.pool[self.chosen][order], self.weights[order]

    def add_point(self) -> None:
        count = len(self.chosen)
        gain = (self.overlap - self.weights @ self.gram[:count]) / self.norms
        gain[self.chosen] = 0
        row = int(np.argmax(gain))
        if count == len(self.gram):
            self.gram = np.concatenate([self.gram, np.empty_like(self.gram)])
        own = slice(row * self.width, (row + 1) * self.width)
        products = (self.gradients[own] @ self.gradients.T * (self.tests[own] @ self.tests.T)).sum(
            axis=0
        )
        self.gram[count] = (
            products.reshape(-1, self.width).sum(axis=1) + self.values @ self.values[row]
        )
        before = self.residual
        if gain[row] > 0:
            self._solve([*self.chosen, row], np.append(self.weights, 0.0))
        # Inner products hold the residual's square, so rounding ends the fit near √eps.
        self.setbacks += not self.residual < before
        self.finished = self.setbacks > 2 or self.residual < 1e-7

    def _solve(self, chosen: list[int], weights: np.ndarray) -> None:
        """Move to the least-squares weights, dropping each row whose weight reaches zero."""
        kept = np.arange(len(chosen))
        norms = self.norms[chosen]
        gram = self.gram[: len(chosen), chosen] / norms / norms[:, None]
        overlap, weights = self.overlap[chosen] / norms, weights * norms
        # The Cholesky factor gains a column for the new row, and is updated as rows are dropped.
        column = scipy.linalg.solve_triangular(self.factor, gram[:-1, -1], "T", check_finite=False)
        if not column @ column < gram[-1, -1]:
            return
        factor = np.pad(self.factor, (0, 1))
        factor[:, -1] = *column, np.sqrt(gram[-1, -1] - column @ column)
        while True:
            best = scipy.linalg.cho_solve((factor, False), overlap[kept], check_finite=False)
            if (best > 0).all():
                break
            reach = np.full(len(kept), np.inf)
            np.divide(weights, weights - best, out=reach, where=(best <= 0) & (weights > best))
            reach[(best <= 0) & (weights <= best)] = 0
            stays = np.arange(len(kept)) != np.argmin(reach)
            identity = np.eye(len(kept))
            factor = scipy.linalg.qr_delete(identity, factor, np.argmin(reach), which="col")[1][:-1]
            kept, weights = kept[stays], (weights + reach.min() * (best - weights))[stays]
        if len(kept) < len(chosen):
            self.gram[: len(kept)] = self.gram[kept]
        self.chosen, self.weights = [chosen[i] for i in kept], best / norms[kept]
        self.factor = factor
        self.residual = float(np.sqrt(max(1 - overlap[kept] @ best / self.goal, 0)))


def _norms(blocks: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("rws,rws->r", blocks, blocks))


def _cases(rom: ReducedSystem, training: Training, inputs: int) -> tuple[list[_Cases], np.ndarray]:
    """Choose the states of the fit from each run, and repeat some at other parameters.

    Also returns the typical motions of `z`, as `_motions` gives them.
    """
    rng, cases, picked, typical = np.random.default_rng(0), [], [], training.typical
    count = max(
        int(np.clip(Cubature.state_budget / inputs, *Cubature.states)) // len(training.runs), 24
    )
    for run in training.runs:
        zs = np.asarray(rom.basis.project(run.xs))
        rows, weights = sample_times([zs], count, rng)
        picked.append((np.asarray(run.xs)[rows], run.ts[rows], zs[rows], np.sqrt(weights)))
    hessian = np.asarray(_hessian(rom.equations, typical.args, typical.ts[0]))
    motions = _motions(np.concatenate([zs for _, _, zs, _ in picked]), hessian)
    for number, (run, (xs, ts, zs, weights)) in enumerate(zip(training.runs, picked, strict=True)):
        directions = (rng.standard_normal(zs.shape) @ motions).astype(zs.dtype)
        if rom.structure.casimirs.size:
            fixed = np.asarray(rom.structure.casimir_values(rom.basis, xs))
            zs, directions = np.hstack([zs, fixed]), np.hstack([directions, 0 * fixed])
        cases.append(_Cases(zs, ts, directions, run.args, 1.0, weights))
        if run.args:
            moved = jax.device_put(generic_args(run.args, number))
            fewer = zs[::3], ts[::3], directions[::3]
            cases.append(_Cases(*fewer, moved, Cubature.parameter_weight, weights[::3]))
    return cases, motions


def _with_multipliers(cases: list[_Cases], count: int, rows: tuple) -> list[_Cases]:
    """Mix the sums at random, each in the unit that its `rows` suggest."""
    first, rng, sizes = cases[0]._replace(weight=0), np.random.default_rng(0), []
    for unit in np.eye(count, dtype=first.zs.dtype):
        case = first._replace(multipliers=np.tile(unit, (len(first.zs), 1)))
        sizes.append(np.abs(np.nan_to_num(_evaluate(*rows, case)[0])).mean() or 1)
    mixtures = (rng.standard_normal((len(x.zs), count)) / sizes for x in cases)
    pairs = zip(cases, mixtures, strict=True)
    return [case._replace(multipliers=x.astype(case.zs.dtype)) for case, x in pairs]


def _motions(zs: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Return how far `z` moves: by the size of its half, and less along its stiff directions.

    A wrong force along a stiff direction displaces it little, so the fit may neglect it. The
    sine-Gordon example then needs 105 points in place of 177.
    """
    k, blocks = zs.shape[1] // 2, []
    for half in (slice(k), slice(k, None)):
        stiffness, directions = np.linalg.eigh(hessian[half, half].astype(float))
        stiffness = np.abs(stiffness)
        energies = stiffness * np.var(zs[:, half] @ directions, axis=0)
        typical = energies @ stiffness / energies.sum() if energies.any() else np.inf
        size = np.sqrt(np.mean(zs[:, half] ** 2)) or 1
        blocks.append(size * directions / (1 + stiffness / typical) @ directions.T)
    return scipy.linalg.block_diag(*blocks)


@setup_jit
def _hessian(equations: ReducedEquations, args: Leaves, t: Array) -> Array:
    fixed = equations.with_casimirs_of(None)
    return fixed.parts([x for x in fixed.hamiltonian.terms if x.linear], args, t)[0].hessian


def _balance(
    cases: list[_Cases], values: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that give each kind of datum of each run its share of the fit."""
    ends = np.cumsum([len(case.zs) for case in cases])[:-1]

    def weights(data: np.ndarray, share: float) -> np.ndarray:
        result = []
        for case, part in zip(cases, np.split(data.reshape(len(data), -1), ends), strict=True):
            finite = np.isfinite(part).all(axis=1)
            size = np.linalg.norm((case.scales[:, None] * part)[finite]) or np.inf
            result.append(finite * case.scales * share * case.weight / size)
        return np.concatenate(result)

    first, hessians = np.split(gradients, 2)
    both = [weights(first, 1.0), weights(hessians, Cubature.hessian_weight)]
    # The values of sums enter the forces.
    share = Cubature.value_weight if cases[0].multipliers is None else 1.0
    return weights(values, share), np.concatenate(both)


@setup_jit
def _evaluate(
    density: Density, maps: Array, offsets: Array, cases: _Cases
) -> tuple[Array, Array, Array]:
    """Return each row's density, its derivative, and the change of that along the directions."""

    def one(case: tuple) -> tuple[Array, Array, Array]:
        z, t, direction, multipliers = case
        operands = [*([] if multipliers is None else [multipliers]), *cases.args, t]
        bound, y = density.bind(operands), maps @ z + offsets
        gradient, curvature = jax.jvp(bound.gradients, (y,), (maps @ direction,))
        return bound(y), gradient, curvature

    each = cases.zs, cases.ts, cases.directions, cases.multipliers
    values, gradients, curvatures = jax.lax.map(one, each)
    return values.T, jnp.moveaxis(gradients, 0, -1), jnp.moveaxis(curvatures, 0, -1)
