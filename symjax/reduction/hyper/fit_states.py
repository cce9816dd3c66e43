"""The states at which quadrature weights are fitted, and the data of a local term at them.

The data are three things along the snapshots: the term's reduced gradient, its value, and its
Hessian in random directions of the basis. The last keeps modes that the snapshots barely excite
from getting a wrong stiffness.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from symjax.compiling import float_dtype
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import RowMaps
from symjax.reduction.model.terms import ExactTerm, local_term
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Training
from symjax.systems.parameters import Leaves
from symjax.terms.analysis import generic_args
from symjax.terms.graph.host_density import CompiledDensity
from symjax.terms.graph.local import Density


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


class FitStates:
    """About `count` states of the training runs, for one local term of a model.

    Attributes:
        value_weight, hessian_weight, parameter_weight: Those of the term's value, of its Hessian,
            and of its gradient at other parameters, against 1 for its gradient. Without the value,
            the sine-Gordon example runs as well, but its energy is off by a large constant.
        spread_rows: So many evenly spread rows give the rough size of a stiffness, or of a sum.
    """

    value_weight: float = 0.1
    hessian_weight: float = 0.03
    parameter_weight: float = 0.1
    spread_rows: int = 1024

    def __init__(
        self, rom: ReducedSystem, exact: ExactTerm, training: Training, count: int
    ) -> None:
        split, typical = rom.full_model("Sampling").split, training.typical
        term, self.density = split.terms[exact.position], local_term(split, exact.position).density
        # The term reads some columns. Those of any Casimirs come last, and are not `used` to test.
        read = np.flatnonzero(rom.frame.reaching(exact.reads))
        used, cases = read[read < rom.dim], _cases(rom, training, count)
        self.reader = rom.frame.row_reader(term, np.asarray(rom.frame.columns)[:, read])
        zs = np.concatenate([x.zs[:, : rom.dim] for x in cases])
        cases = [x._replace(zs=x.zs[:, read]) for x in cases]

        some = np.linspace(0, exact.rows - 1, min(self.spread_rows, exact.rows)).astype(int)
        spread = self.density.select(some), self.reader(some)
        linear = rom.equations.quadratic_on_host(None, typical.args, typical.ts[0])
        hessian = np.array(linear.hessian)
        if sampled_stiffness := rom.hamiltonian.geometrically_nonlinear and term.sums is None:
            hessian[np.ix_(used, used)] += exact.rows * _mean_hessian(cases[0], len(used), *spread)
        motions = _motions(zs, hessian, sampled_stiffness)[:, used]
        self.motions, padded = motions[used], np.pad(motions, ((0, 0), (0, len(read) - len(used))))
        self.cases = [x._replace(directions=x.directions @ padded) for x in cases]
        if term.sums is not None:
            self.cases = _with_multipliers(self.cases, term.sums.outer.count, *spread)

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what some rows give.

        Returns:
            The values `(states, rows)`; the gradients and then their changes, `(2 states, rows,
            width)`; and the maps that test those, `(rows, width, coordinates)`.
        """
        density, (offsets, maps) = self.density.select(rows), self.reader(rows)
        parts = [_evaluate(density, maps, offsets, x) for x in self.cases]
        values, gradients, curvatures = map(np.concatenate, zip(*parts, strict=True))
        tests = maps[..., : len(self.motions)] @ self.motions
        return values, np.concatenate([gradients, curvatures]), tests

    def balance(self, values: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return weights that give each kind of datum of each run its share of the fit."""
        cases = self.cases
        ends = np.cumsum([len(case.zs) for case in cases])[:-1]

        def weights(data: np.ndarray, share: float) -> np.ndarray:
            result = []
            for case, part in zip(cases, np.split(data.reshape(len(data), -1), ends), strict=True):
                finite = np.isfinite(part).all(axis=1)
                size = np.linalg.norm((case.scales[:, None] * part)[finite]) or np.inf
                result.append(finite * case.scales * share * case.weight / size)
            return np.concatenate(result)

        first, hessians = np.split(gradients, 2)
        both = [weights(first, 1.0), weights(hessians, self.hessian_weight)]
        # The values of sums enter the forces.
        share = self.value_weight if cases[0].multipliers is None else 1.0
        return weights(values, share), np.concatenate(both)


def _cases(rom: ReducedSystem, training: Training, states: int) -> list[_Cases]:
    """Choose states from each run, with normal directions, and repeat some at other parameters."""
    rng, cases, count = np.random.default_rng(0), [], max(states // len(training.runs), 24)
    for number, run in enumerate(training.runs):
        zs = run.coordinates(rom.basis)
        rows, weights = sample_times([zs], count, rng)
        zs, ts, weights = zs[rows], run.ts[rows], np.sqrt(weights)
        directions = rng.standard_normal(zs.shape)
        if rom.structure.casimirs.size:
            zs = np.hstack([zs, rom.structure.casimir_values(rom.basis, run.at(rows))])
        cases.append(_Cases(zs, ts, directions, run.args, 1.0, weights))
        if run.args:
            moved = jax.device_put(generic_args(run.args, number))
            fewer = zs[::3], ts[::3], directions[::3]
            cases.append(_Cases(*fewer, moved, FitStates.parameter_weight, weights[::3]))
    return cases


def _mean_hessian(case: _Cases, count: int, density: Density, rows: RowMaps) -> np.ndarray:
    """Return that of some `rows` in the first `count` coordinates, at the smallest state."""
    (offsets, maps), least = rows, np.full(count, np.linalg.norm(case.zs, axis=1).argmin())
    units = np.eye(count, case.zs.shape[1])
    case = case._replace(zs=case.zs[least], ts=case.ts[least], directions=units)
    curvatures = np.nan_to_num(_evaluate(density, maps, offsets, case)[2], posinf=0, neginf=0)
    return np.tensordot(curvatures, maps[..., :count], 2) / len(maps)


def _with_multipliers(
    cases: list[_Cases], count: int, density: Density, rows: RowMaps
) -> list[_Cases]:
    """Mix the sums at random, each in the unit that some `rows` suggest."""
    offsets, maps = rows
    first, rng, sizes = cases[0], np.random.default_rng(0), []
    for unit in np.eye(count, dtype=first.zs.dtype):
        case = first._replace(multipliers=np.tile(unit, (len(first.zs), 1)))
        sizes.append(np.abs(np.nan_to_num(_evaluate(density, maps, offsets, case)[0])).mean() or 1)
    mixtures = (rng.standard_normal((len(x.zs), count)) / sizes for x in cases)
    pairs = zip(cases, mixtures, strict=True)
    return [case._replace(multipliers=x.astype(case.zs.dtype)) for case, x in pairs]


def _motions(zs: np.ndarray, hessian: np.ndarray, sampled_stiffness: bool) -> np.ndarray:
    """Return how far `z` moves: `size (I + |H| / typical)⁻¹`, for its `q` and for its `p`.

    A wrong force along a stiff direction displaces it little, so the fit may neglect it. The
    sine-Gordon example then needs 105 points in place of 177. If the sample carries that stiffness
    itself, it must still get it about right. A force then counts by the root of its complementary
    energy, with the power -½. The error of a pipe at resonance is a tenth of that with none.
    """
    k, blocks = zs.shape[1] // 2, []
    for half in (slice(k), slice(k, None)):
        stiffness, directions = np.linalg.eigh(hessian[half, half])
        stiffness = np.abs(stiffness)
        # A turned body has no strain, though its stiff coordinates have much linear energy.
        shares = np.var(zs[:, half] @ directions, axis=0) * (1 if sampled_stiffness else stiffness)
        typical = shares @ stiffness / shares.sum() if shares @ stiffness else np.inf
        size = np.sqrt(np.mean(zs[:, half] ** 2)) or 1
        relative = (1 + stiffness / typical) ** (0.5 if sampled_stiffness else 1)
        blocks.append(size * directions / relative @ directions.T)
    return scipy.linalg.block_diag(*blocks)


def _evaluate(
    density: Density, maps: np.ndarray, offsets: np.ndarray, cases: _Cases
) -> list[np.ndarray]:
    """Return each state's densities, their gradients, and how those change in its direction."""
    inputs, changes = (np.tensordot(x, maps, (1, 2)) for x in (cases.zs, cases.directions))
    inputs, ts = inputs + offsets, cases.ts.astype(float_dtype())
    if cases.multipliers is None and not density.parameters.reads(len(cases.args)):
        return CompiledDensity.of(density, [*cases.args, ts[0]]).along(inputs, changes)
    found = []
    for state, t in enumerate(ts):
        multipliers = [] if cases.multipliers is None else [cases.multipliers[state]]
        bound = CompiledDensity.of(density, [*multipliers, *cases.args, t])
        found.append(bound.along(inputs[state], changes[state]))
    return [np.stack(x) for x in zip(*found, strict=True)]
