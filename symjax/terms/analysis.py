"""Tracing a user's energy, splitting it, and checking the split against the function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend import core
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.terms.builder import Builder
from symjax.terms.graph import Graph
from symjax.terms.sparsity import hessian_pattern
from symjax.terms.split import Split, Term, find_roots, is_quadratic, reads, split_energy
from symjax.terms.tracing import Tracer


class Analysis(NamedTuple):
    """What is known about an energy `H(q, p, *args)`.

    Attributes:
        original: The jaxpr as it is, for checking the rest.
        energy: The whole of it, as a graph.
        pattern: Where its Hessian can be nonzero; `None` if anywhere.
        separable: Whether `H = T(p) + V(q)`.
        lumped: Whether, further, `T` is quadratic with a diagonal Hessian.
    """

    original: Graph
    energy: Graph
    split: Split
    pattern: sp.csr_array | None = None
    separable: bool = False
    lumped: bool = False


def analyse(closed: Any, sizes: tuple[int, int], args: Sequence[Array]) -> Analysis:
    """Analyse the jaxpr of a scalar function of `q`, `p` and the parameter arrays `args`."""
    reference = _as_one_operation(closed)
    if is_traced(closed.consts, args):
        obstacle = "was built from traced values; build the system outside `jit`, `grad` and `vmap`"
        obstacle += " and pass what varies as `args`"
        return unread(reference, obstacle)
    obstacle = "could not be split in a way that reproduces its value and gradient"
    for read_rules in (True, False):
        try:
            analysis = _read(closed, reference, sizes, args, read_rules)
            if agrees(reference, analysis.energy, analysis.split, *_probes(sizes, args)):
                return analysis
        except Exception as error:  # An analysis that fails must cost speed, never the model.
            obstacle = f"could not be analysed ({type(error).__name__}: {str(error)[:200]})"
    return unread(reference, obstacle)


def unread(original: Graph, obstacle: str) -> Analysis:
    """Return the analysis that leaves the whole energy as one opaque term."""
    builder = Builder()
    zero, one = (builder.graph([builder.literal(x, (), float_dtype())]) for x in (0, 1))
    term = Term(original, None, "qp", "the Hamiltonian as a whole", obstacle)
    return Analysis(original, original, Split(zero, one, None, (term,)))


def generic_args(args: Sequence[Array], seed: int = 0, spread: float = 0.1) -> list[np.ndarray]:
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

    `q`, `p` and each of `args` hold one case a line. Cases where the reference is not finite
    are passed over.
    """
    results = run_once(_evaluate, reference, energy, split, q, p, args)
    tolerance = np.finfo(float_dtype()).eps ** 0.5
    for (value, gradient), *others in zip(*(zip(*map(np.asarray, x)) for x in results)):  # noqa: B905
        if not np.isfinite(value).all() or not np.isfinite(gradient).all():
            continue
        scale = np.abs(value).sum() + np.abs(others[-1][0]).sum()
        for parts, slopes in others:
            if not abs(parts.sum() - value.sum()) <= tolerance * scale:
                return False
            for half in (slice(q.shape[1]), slice(q.shape[1], None)):
                gap, size = (np.abs(x[half]).max(initial=0) for x in (slopes - gradient, gradient))
                if not gap <= tolerance * size:
                    return False
    return True


def _evaluate(
    reference: Graph, energy: Graph, split: Split, q: Array, p: Array, args: Sequence[Array]
) -> Any:
    def as_parts(graph: Graph) -> Callable[..., Array]:
        return lambda q, p, args: jnp.stack(graph(q, p, *args))

    def case(values: tuple) -> Any:
        q, p, args = values
        results = []
        for function in (as_parts(reference), as_parts(energy), split):
            parts, pull = jax.vjp(functools.partial(function, args=args), q, p)
            results.append((parts, jnp.concatenate(pull(jnp.ones_like(parts)))))
        return results

    return jax.lax.map(case, (q, p, args))


def _probes(sizes: tuple[int, int], args: Sequence[Array]) -> tuple[Any, Any, Any]:
    """Return states of several sizes and shapes, so that some lie in the energy's domain."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4, sum(sizes)))
    states = np.stack(
        [noise[0], 0.01 * noise[1], 0.5 + 0.05 * noise[2], np.cumsum(1 + 0.05 * noise[3])]
    ).astype(float_dtype())
    cases = [generic_args(args, seed) for seed in range(3)] + [list(map(np.asarray, args))]
    return (
        states[:, : sizes[0]],
        states[:, sizes[0] :],
        [np.stack(x) for x in zip(*cases, strict=True)],
    )


def _inputs(builder: Builder, closed: Any) -> list[int]:
    q, p, *args = (var.aval for var in closed.jaxpr.invars)
    return [builder.input(q, "q"), builder.input(p, "p"), *map(builder.input, args)]


def _as_one_operation(closed: Any) -> Graph:
    """Wrap the jaxpr as it is, with its constants as operands."""
    builder, jaxpr = Builder(), closed.jaxpr
    inputs = _inputs(builder, closed)
    constants = [
        builder.constant(x, v.aval) for x, v in zip(closed.consts, jaxpr.constvars, strict=True)
    ]
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    function = core.jaxpr_as_fun(core.ClosedJaxpr(opened, []))
    results = [var.aval for var in jaxpr.outvars]
    return builder.graph(Tracer(builder).foreign("H", function, constants + inputs, results))


def _read(
    closed: Any, original: Graph, sizes: tuple[int, int], args: Sequence[Array], read_rules: bool
) -> Analysis:
    builder = Builder()
    tracer = Tracer(builder, read_rules=read_rules)
    (energy,) = tracer.jaxpr(closed, _inputs(builder, closed), record_lines=True)
    builder.fold([energy])
    roots, _ = find_roots(builder, energy)
    pattern = hessian_pattern(builder, roots, sizes, generic_args(args))
    n = sizes[0]
    if pattern is None:
        separable = all(reads(builder, root) != "qp" for root in roots)
    else:
        separable = not pattern[:n, n:].nnz
    kinetic = [root for root in roots if "p" in reads(builder, root)]
    lumped = separable and all(is_quadratic(builder, root) for root in kinetic)
    if lumped:
        mass = hessian_pattern(builder, kinetic, sizes, generic_args(args))
        lumped = mass is not None and not sp.triu(mass[n:, n:], 1).nnz
    return Analysis(
        original, builder.graph([energy]), split_energy(builder, energy), pattern, separable, lumped
    )
