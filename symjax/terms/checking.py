"""Checking what was read from an energy against the function itself, at a few states."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.terms.graph import Graph
from symjax.terms.split import Split


class Value(NamedTuple):
    """The summands of a function at one state, and the gradient of their total."""

    parts: Any
    q: Any
    p: Any


class Values(NamedTuple):
    reference: Value
    energy: Value
    quadratic: Value
    nonlinear: Value


class Verdict(NamedTuple):
    """Whether the split holds, `H = T(p) + V(q)`, and `T` has a positive diagonal mass."""

    split: bool
    separable: bool = False
    lumped: bool = False


def generic_args(args: Sequence[Any], seed: int = 0, spread: float = 0.1) -> list[np.ndarray]:
    """Return parameters near `args` at which no term vanishes by accident."""
    rng = np.random.default_rng(seed)

    def shifted(value: np.ndarray) -> np.ndarray:
        if value.dtype.kind not in "fc":
            return value
        shift = spread * rng.uniform(0.5, 1, value.shape)
        return np.asarray(value * (1 + shift) if value.any() else shift, value.dtype)

    return [shifted(np.asarray(value)) for value in args]


def agrees(
    reference: Graph,
    energy: Graph,
    split: Split,
    q: np.ndarray,
    p: np.ndarray,
    args: Sequence[np.ndarray],
) -> bool:
    """Return whether `energy` and `split` reproduce the value and gradient of `reference`.

    `q`, `p` and each of `args` hold one case a line. What is not finite in the reference is
    passed over.
    """
    check = _Check(reference, energy, split)
    cases = (check.at(q[i], p[i], [x[i] for x in args]) for i in range(len(q)))
    return all(map(check.reproduces, cases))


def judge(
    reference: Graph, energy: Graph, split: Split, sizes: tuple[int, int], args: Sequence[Array]
) -> Verdict:
    """Test a split, and what it implies, at states of several sizes and shapes."""
    reference, energy, split, args = _with_stand_ins((reference, energy, split, list(args)))
    check, defaults = _Check(reference, energy, split), [np.asarray(x) for x in args]
    noise = np.random.default_rng(0).standard_normal((4, sum(sizes)))
    # Some of these lie in the domain of the energy, whether it takes displacements or positions.
    states = [noise[0], np.cumsum(1 + 0.05 * noise[1]), 0.5 + 0.05 * noise[2], 0.01 * noise[3]]
    *others, (q, p) = (np.split(x.astype(float_dtype()), sizes[:1]) for x in states)
    for seed, state in enumerate(others):
        flipped = [~x if x.dtype == bool and seed % 2 == 0 else x for x in defaults]
        if not check.reproduces(check.at(state[0], state[1], generic_args(flipped, seed))):
            return Verdict(False)
    here, rest, doubled = (check.at(scale * q, scale * p, defaults) for scale in (1, 0, 2))
    # At rest a gradient may be all rounding, so there it only has to be finite.
    defined = [all(np.isfinite(x).all() for x in value) for value in rest]
    slopes = [x.quadratic[1:] for x in (here, rest, doubled)]
    affine = all(check.close(2 * a, b + c, b) for a, b, c in zip(*slopes, strict=True))
    if not (check.reproduces(here) and affine and (all(defined) or not defined[0])):
        return Verdict(False)
    pushed = check.at(q, np.ones_like(p), defaults).reference
    inverse_mass, idle = pushed.p - rest.reference.p, rest.reference.p
    return Verdict(
        True,
        check.close(pushed.q, here.reference.q),
        bool((inverse_mass > 0).all() and np.isfinite(inverse_mass).all())
        and check.close(idle + inverse_mass * p, here.reference.p),
    )


class _Check:
    def __init__(self, reference: Graph, energy: Graph, split: Split) -> None:
        self.functions = reference, energy, split
        computed = {node.dtype for node in energy.program.nodes if node.operands}
        floats = [x for x in computed if jnp.issubdtype(x, jnp.inexact)]
        self.tolerance = max(float(jnp.finfo(x).eps) for x in [float_dtype(), *floats]) ** 0.5

    def at(self, q: np.ndarray, p: np.ndarray, args: Sequence[np.ndarray]) -> Values:
        return jax.tree.map(np.asarray, run_once(_evaluate, *self.functions, q, p, args))

    def close(self, found: np.ndarray, wanted: np.ndarray, *sizes: np.ndarray) -> bool:
        """Compare the entries that are finite in both, to a tolerance set by the largest."""
        known = np.isfinite(found) & np.isfinite(wanted)
        size = max(np.abs(x[known]).max(initial=0) for x in (wanted, *sizes))
        return bool(np.abs(found[known] - wanted[known]).max(initial=0) <= self.tolerance * size)

    @np.errstate(all="ignore")
    def reproduces(self, values: Values) -> bool:
        wanted, energy, quadratic, nonlinear = values
        parts = np.concatenate([quadratic.parts, nonlinear.parts])
        split = Value(parts, quadratic.q + nonlinear.q, quadratic.p + nonlinear.p)
        defined = all(np.isfinite(x).all() for x in wanted)
        return all(
            (not defined or all(np.isfinite(x).all() for x in found))
            and self.close(found.parts.sum(keepdims=True), wanted.parts, np.abs(parts).sum()[None])
            and self.close(found.q, wanted.q, quadratic.q)
            and self.close(found.p, wanted.p, quadratic.p)
            for found in (energy, split)
        )


def _evaluate(
    reference: Graph, energy: Graph, split: Split, q: Array, p: Array, args: Sequence[Array]
) -> Values:
    def value(function: Callable[..., list[Array]], *rest: Any) -> Value:
        parts, pull = jax.vjp(lambda q, p: jnp.array(function(q, p, *rest), q.dtype), q, p)
        return Value(parts, *pull(jnp.ones_like(parts)))

    return Values(
        value(reference, *args),
        value(energy, *args),
        value(split.quadratic, args),
        value(split.nonlinear, args),
    )


def _with_stand_ins(tree: Any) -> Any:
    """Replace the values that are being traced by numbers, since a split must hold for any."""
    rng, known = np.random.default_rng(0), {}

    def stand_in(leaf: Any) -> Any:
        if is_traced(leaf) and id(leaf) not in known:
            known[id(leaf)] = np.asarray(rng.uniform(0.5, 1, leaf.shape), leaf.dtype)
        return known.get(id(leaf), leaf)

    return jax.tree.map(stand_in, tree)
