"""The reference state of a basis: the full state at `z = 0`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.reduction.training.data import Training
from symjax.systems.checks import as_vector
from symjax.systems.parameters import with_leaves


def is_automatic(reference: Any) -> bool:
    return isinstance(reference, str) and reference == "auto"


def resolve_reference(reference: Any, training: Training) -> Array | None:
    """Return the state that a user's `reference` names, unless that is `"auto"`."""
    if not isinstance(reference, str):
        size = training.norm.layout.size
        return None if reference is None else as_vector(reference, size, "reference")
    if reference not in ("mean", "initial"):
        raise ValueError(
            f'reference must be "auto", "mean", "initial", None or a state, not {reference!r}.'
        )
    states = np.asarray(training.states)
    return jax.device_put(states.mean(axis=0) if reference == "mean" else states[0])


def automatic_references(training: Training, large_offset: float) -> list[Array | None]:
    """Return the references to try: zero, the mean position, or both.

    The mean is taken if it is `large_offset` times the motion about it, as coordinates are. A
    linear system, whose trials are cheap, then tries both, and also does if zero is not at rest.
    """
    system, states = training.system, np.asarray(training.states)
    mean, weights = states.mean(axis=0), np.asarray(training.norm.weights)[: system.n]
    mean[system.n :] = 0
    offset = np.linalg.norm(weights * mean[: system.n])
    squares = sum(np.sum((weights * (x - mean)[: system.n]) ** 2) for x in states)
    if offset > large_offset * np.sqrt(squares / len(states)) > 0:
        return [jax.device_put(mean)] + [None] * system.is_linear
    args = with_leaves(system.args, training.runs[0].args)
    if system.is_linear and np.asarray(system.vector_field(0 * mean, args)).any():
        return [None, jax.device_put(mean)]
    return [None]
