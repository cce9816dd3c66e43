"""What can be told of recordings before any fit: their noise, their pace, and what they lack."""

from collections.abc import Sequence

import jax
import numpy as np

from symjax.errors import warn
from symjax.learning.data.recording import Recording
from symjax.learning.models.grid import Run
from symjax.systems.parameters import array_leaves

FEWEST_SAMPLES = 12
# Fewer samples than this in a period of the main motion do not resolve it.
FEWEST_IN_A_PERIOD = 5
# Noise is what a divided difference of this order leaves, in so many windows of each run.
ORDER, WINDOWS = 10, 200
# Columns are dependent if they come this close to it, which printed digits would allow.
DEPENDENT = 1e-5
# The kind of the motion is told from so many shapes.
LEADING = 20


def check_alike(recordings: Sequence[Recording]) -> None:
    """Raise unless the recordings can be of one system. A run without inputs has them zero."""

    def traits(x: Recording) -> dict[str, object]:
        shapes = jax.tree.structure(x.args), [leaf.shape for leaf in array_leaves(x.args)]
        return {"holds": x.holds, "has n =": x.q.shape[1], "has args of the form": shapes}

    for number, recording in enumerate(recordings):
        if len(recording.ts) < FEWEST_SAMPLES:
            raise ValueError(
                f"Recording {number} is too short: it has {len(recording.ts)} samples, and a fit "
                f"with validation needs {FEWEST_SAMPLES}. Record a few periods of the motion."
            )
        for trait, own in traits(recording).items():
            if own != (first := traits(recordings[0])[trait]):
                raise ValueError(
                    f"Recording {number} {trait} {own}, but the first {trait} {first}. All must be "
                    "runs of one system, and hold the same quantities."
                )
    counts = {x.inputs_at(x.ts[:1]).shape[1] for x in recordings} - {0}
    if len(counts) > 1:
        raise ValueError(
            f"The recordings have {' or '.join(map(str, sorted(counts)))} inputs. Give each the "
            "same columns, with zeros for a load that did not act."
        )
    if not any(np.ptp(x.q, axis=0).any() for x in recordings):
        raise ValueError("Nothing moves in these recordings, so they are too poor for any model.")


def check_inputs(inputs: np.ndarray) -> None:
    """Raise unless the effect of each input, a column of these samples, can be told apart."""
    lengths = np.linalg.norm(inputs, axis=0)
    if not lengths.all():
        raise ValueError(
            f"Input {np.argmin(lengths)} is zero throughout, so the data are too poor to show what "
            "it does. Leave it out, or add a run in which it acts."
        )
    if inputs.size and not is_independent(inputs):
        raise ValueError(
            "The inputs always act in the same proportions, so the data are too poor to show what "
            "each does. Merge them into fewer, or add runs in which they act apart."
        )


def is_independent(columns: np.ndarray) -> bool:
    scaled = columns / np.linalg.norm(columns, axis=0)
    return bool(np.linalg.matrix_rank(scaled, tol=DEPENDENT) == columns.shape[1])


def noise(ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the variance of what is not smooth in time, for each column."""
    starts = np.unique(np.linspace(0, len(ts) - ORDER - 1, WINDOWS).astype(int))
    times = ts[starts[:, None] + np.arange(ORDER + 1)]
    gaps = (times[:, :, None] - times[:, None]) / np.ptp(times, axis=1)[:, None, None]
    weights = 1 / np.prod(gaps + np.eye(ORDER + 1), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.mean(sum(weights[:, [i]] * values[starts + i] for i in range(ORDER + 1)) ** 2, axis=0)


def pace(runs: Sequence[np.ndarray]) -> float:
    """Return the angle between two samples of a sine whose autocorrelation falls as theirs does.

    It is read where that has fallen to a half, so that noise hardly matters.
    """
    spread = np.concatenate([np.sum((x - x.mean(axis=0)) ** 2, axis=1) for x in runs]).mean()
    lag, shortest = 1, min(map(len, runs))
    while True:
        changes = np.concatenate([np.sum((x[lag:] - x[:-lag]) ** 2, axis=1) for x in runs])
        angle = np.arccos(np.clip(1 - changes.mean() / (2 * spread), -1, 1))
        if angle > np.pi / 3 or 2 * lag >= shortest:
            return float(angle / lag)
        lag += 1 + lag // 4


def check_pace(angle: float) -> None:
    if angle > 2 * np.pi / FEWEST_IN_A_PERIOD:
        raise ValueError(
            "The data are too coarse in time, or lost in noise: the main motion has fewer than "
            f"{FEWEST_IN_A_PERIOD} samples in a period. Record it more often, with 10 or more."
        )


def check_oscillates(runs: Sequence[Run], half_dim: int) -> None:
    """Refuse data that relax as heat does, and warn of those that never swing back."""
    if _relaxes(runs, half_dim):
        raise ValueError(
            "These data are not Hamiltonian: they follow an equation of first order that decays "
            "and swings only if it is driven, as diffusion does, so there is no inertia to learn. "
            "Use a method for dissipative systems, such as operator inference."
        )
    if not any(_turns_back(run.samples[:, 0]) for run in runs):
        warn(
            "The main motion never turns back, so the data may be too short to show its "
            "stiffness. Trust the model only within them, or record a few periods."
        )


def _turns_back(x: np.ndarray) -> bool:
    rise, fall = (np.max(y - np.minimum.accumulate(y)) for y in (x, -x))
    return bool(min(rise, fall) > 0.1 * np.ptp(x))


def _relaxes(runs: Sequence[Run], half_dim: int) -> bool:
    """Fit `ȧ = A a + B u + c` to the positions alone, and look at the modes of `A` that matter."""
    rates, causes = [], []
    for run in runs:
        a, middles = run.samples[:, :half_dim], (run.ts[1:] + run.ts[:-1]) / 2
        rates.append(np.diff(a, axis=0) / np.diff(run.ts)[:, None])
        causes.append(
            np.column_stack([(a[1:] + a[:-1]) / 2, run.forcing(middles), 0 * middles + 1])
        )
    rate, cause = np.vstack(rates), np.vstack(causes)
    matrix = np.linalg.lstsq(cause, rate)[0]
    if np.linalg.norm(rate - cause @ matrix) > 0.05 * np.linalg.norm(rate):
        return False
    values, shapes = np.linalg.eig(matrix[:half_dim].T)
    amplitudes = np.linalg.lstsq(shapes, cause[:, :half_dim].T)[0].std(axis=1)
    values = values[amplitudes > 0.01 * np.linalg.norm(cause[:, :half_dim].std(axis=0))]
    dying = -values.real > np.abs(values.imag)
    # One swing that lasts while all else dies out is that of a drive which was not recorded.
    driven = (
        dying.sum() >= 2 == (~dying).sum()
        and (abs(values.real) < 0.01 * abs(values.imag))[~dying].all()
    )
    return bool(dying.any() and (dying.all() or driven))
