"""Tracing a user's energy, splitting it, and checking the split against the function."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import scipy.sparse as sp
from jax.extend import core
from jaxtyping import Array

from symjax.errors import warn
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.fingerprint import Keyed, as_function, jaxpr_key
from symjax.terms.graph.pickling import (
    Original,
    TracedSource,
    by_retracing,
    fingerprint_of,
    unnamed_operations,
)
from symjax.terms.graph.program import Graph, Program
from symjax.terms.sparsity.hessian import Dependence, Halves, Inputs
from symjax.terms.structure.split import Split, SplitTerm, no_terms, split_energy, weigh
from symjax.terms.tracing.control import must_not_speculate
from symjax.terms.tracing.inlining import Rewriting
from symjax.terms.tracing.primitives import Tracer
from symjax.terms.tracing.roots import is_quadratic
from symjax.terms.verification.checking import Verdict, agrees, generic_args, verify

__all__ = ["Analysis", "Known", "NotDifferentiable", "agrees", "analyse", "generic_args", "unread"]


class NotDifferentiable(TypeError):
    """JAX cannot take the gradient of the energy, so there are no equations of motion."""


class Analysis(NamedTuple):
    """What is known about an energy `H(q, p, *args)`.

    Attributes:
        original: The jaxpr as it is, for checking the rest. After pickling it is `energy`.
        energy: The whole of it, as a graph.
        split: The same, as quadratic, local and opaque terms.
        pattern: Where its Hessian can be nonzero; `None` if anywhere.
        separable: Whether `H = T(p) + V(q)`.
        lumped: Whether, further, `T` is quadratic with a diagonal, positive Hessian.
        quadratic_kinetic: Whether `H = T(p) + V(q)` with `T` of degree at most 2.
        potential_pattern: Where the `n × n` Hessian of `V` can be nonzero; `None` if anywhere.
            It is found only where `quadratic_kinetic` holds.
    """

    original: Graph
    energy: Graph
    split: Split
    pattern: sp.csr_array | None = None
    separable: bool = False
    lumped: bool = False
    quadratic_kinetic: bool = False
    potential_pattern: sp.csr_array | None = None


class Known(NamedTuple):
    """What the maker of an energy vouches for, so that the analysis need not find it at full size.

    Attributes:
        sparsity: That of its Hessian. The `Analysis` then has no patterns.
        plain: That it is written in plain operations, whose reading needs no check.
    """

    sparsity: bool = False
    plain: bool = False


def analyse(
    closed: Any,
    sizes: tuple[int, int],
    args: Sequence[Array],
    *,
    retrace: Callable[[], Any] | None = None,
    known: Known = Known(),  # noqa: B008
) -> Analysis:
    """Split an energy, and check the split against it. If that fails, warn and leave it whole.

    Args:
        closed: The jaxpr of a scalar function of `q`, `p` and the parameter arrays.
        sizes: The lengths of `q` and `p`.
        args: The default parameter arrays.
        retrace: A picklable function that returns `closed` again. Without it, an energy with
            `foreign` operations does not pickle.

    Raises:
        NotDifferentiable: If JAX cannot take the gradient.
    """
    # Inside `jit` and the like, the arrays made here must still be concrete.
    with jax.core.eval_context():
        key = jaxpr_key(closed.jaxpr)
        reference = _as_one_operation(closed, key)
        fingerprint = "" if retrace is None else fingerprint_of(closed, key)
        source = TracedSource(retrace, fingerprint, _whole_operation)
        large_states = not must_not_speculate(closed.jaxpr)
        failure: Exception | None = None
        for rewriting in Rewriting:
            try:
                found = _read(closed, reference, sizes, rewriting, known)
                verdict = Verdict(True, True, True, True)
                if not known.plain:
                    given = reference, found.energy, found.split, sizes, args
                    verdict = verify(*given, large_states=large_states)
            except Exception as error:  # An analysis that fails must cost speed, never the model.
                _require_gradient(reference, closed)
                failure = error
                continue
            if not verdict.split:
                continue
            if failure is not None and any(term.local is None for term in found.split.terms):
                warn(
                    f"The energy {_obstacle(failure)} at first, so its loops, branches and custom "
                    "derivatives may be left as opaque terms. Results stay exact, but a reduced "
                    f"step then costs about as much as a full one. {_remedy(failure)}"
                )
            read = functools.partial(_read_operations, sizes=sizes, rewriting=rewriting)
            TracedSource(retrace, fingerprint, read).claim(
                unnamed_operations((found.energy, found.split))
            )
            original = Original(reference.program, reference.arrays, found.energy, source)
            return _as_confirmed(found, verdict)._replace(original=original)
        warn(
            f"The energy {_obstacle(failure)}, so it is kept as one opaque term. Results stay "
            "exact, but implicit steps treat its Hessian as dense, and a reduced step costs about "
            f"as much as a full one. {_remedy(failure)}"
        )
        return unread(by_retracing(reference, source), _obstacle(failure))


def unread(original: Graph, obstacle: str) -> Analysis:
    """Return the analysis that leaves the whole energy as one opaque term. It does not warn."""
    if isinstance(original, Original):
        # The graph that was read is in doubt here, so it must not stand in when pickling.
        original = by_retracing(original, original.source)
    term = SplitTerm(original, None, "qp", "the Hamiltonian as a whole", obstacle)
    return Analysis(original, original, dataclasses.replace(no_terms(), terms=(term,)))


def _as_confirmed(found: Analysis, verdict: Verdict) -> Analysis:
    """Withdraw the claims that the function does not bear out."""
    if found.separable and not verdict.separable:
        return Analysis(found.original, found.energy, found.split)
    quadratic = found.quadratic_kinetic and verdict.quadratic_kinetic
    return found._replace(
        lumped=found.lumped and verdict.lumped,
        quadratic_kinetic=quadratic,
        potential_pattern=found.potential_pattern if quadratic else None,
    )


def _obstacle(failure: Exception | None) -> str:
    """Say what went wrong, given the exception, or `None` for a split that failed its check."""
    if failure is None:
        return "could not be split in a way that reproduces its value and gradient"
    return f"could not be analysed ({type(failure).__name__}: {str(failure)[:200]})"


def _remedy(failure: Exception | None) -> str:
    if failure is None:
        return (
            "Check that H gives the same value at every call, and that it does not lose half its "
            "digits to cancellation. If both hold, this is a fault in symjax: please report it."
        )
    if isinstance(failure, jax.errors.JaxRuntimeError):
        return (
            "This happened while H ran at trial states. Make its callbacks and run-time checks "
            "return NaN outside their domain, in place of raising."
        )
    return (
        "This is a fault in symjax: please report it, with H. Until then, another spelling of the "
        "energy, or symjax.local_sum, may avoid it."
    )


def _whole_operation(closed: Any) -> list[Keyed]:
    return unnamed_operations(_as_one_operation(closed, jaxpr_key(closed.jaxpr)))


def _read_operations(closed: Any, sizes: tuple[int, int], rewriting: Rewriting) -> list[Keyed]:
    found = _read(closed, Graph(Program((), ()), ()), sizes, rewriting, Known(sparsity=True))
    return unnamed_operations((found.energy, found.split))


def _require_gradient(reference: Graph, closed: Any) -> None:
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in closed.jaxpr.invars]
    try:
        jax.eval_shape(jax.grad(lambda *inputs: reference(*inputs)[0], (0, 1)), *shapes)
    except Exception as error:
        raise NotDifferentiable(
            f"JAX cannot differentiate the Hamiltonian: {str(error).splitlines()[0]} Give loops "
            "a fixed length, and a callback or an iteration a jax.custom_jvp."
        ) from error


def _inputs(builder: Builder, closed: Any) -> list[int]:
    q, p, *args = (var.aval for var in closed.jaxpr.invars)
    return [builder.input(q, "q"), builder.input(p, "p"), *map(builder.input, args)]


def _as_one_operation(closed: Any, key: Hashable) -> Graph:
    """Wrap the jaxpr as it is, with its constants as operands. `key` is its `jaxpr_key`."""
    builder, jaxpr = Builder(), closed.jaxpr
    inputs = _inputs(builder, closed)
    constants = [
        builder.constant(x, v.aval) for x, v in zip(closed.consts, jaxpr.constvars, strict=True)
    ]
    # Compiled code keeps this function alive, so it must not hold on to the constants.
    names, equations, (output,) = [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars

    def function(*operands: Array) -> list[Array]:
        known = dict(zip(names, operands, strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else known[var]

        for equation in equations:
            with equation.ctx.manager:
                results = as_function(equation)(*map(read, equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return [jax.numpy.asarray(read(output), output.aval.dtype)]

    tracer = Tracer(builder, Rewriting.NONE)
    return builder.graph(tracer.foreign("H", function, key, constants + inputs, [output.aval]))


def _read(
    closed: Any, original: Graph, sizes: tuple[int, int], rewriting: Rewriting, known: Known
) -> Analysis:
    """Return what the formula of the energy says, before any check."""
    builder = Builder()
    (energy,) = Tracer(builder, rewriting).jaxpr(
        closed, _inputs(builder, closed), record_lines=True
    )
    builder.fold([energy])
    affine, summands = weigh(builder, energy)
    halves = Halves(builder, sizes)
    split, inputs = split_energy(builder, affine, summands, halves.reads_of)
    if known.sparsity:
        return Analysis(original, builder.graph([energy]), split)
    dependence, n = Dependence(builder, sizes), sizes[0]
    by_rows = _judged_by_rows(builder, inputs)
    pattern = dependence.pattern(summands, by_rows)
    mixed = {root: x for root, x in summands.items() if halves.reads_of(root) == "qp"}
    coarse = halves.pattern(mixed)
    separable = coarse is not None and not coarse[0, 1]
    kinetic = {root: x for root, x in summands.items() if "p" in halves.reads_of(root)}
    found = Analysis(original, builder.graph([energy]), split, pattern, separable)
    if not (separable and all(is_quadratic(builder, root) for root in kinetic)):
        return found
    mass = dependence.pattern(kinetic)
    if pattern is None and mass is None:
        # A root that reads `p` may read `q` too, in other entries, and is then part of `V`.
        potential = {root: x for root, x in summands.items() if "q" in halves.reads_of(root)}
        pattern = dependence.pattern(potential, by_rows)
    return found._replace(
        lumped=mass is not None and not sp.triu(mass[n:, n:], 1).nnz,
        quadratic_kinetic=True,
        potential_pattern=None if pattern is None else sp.csr_array(pattern[:n, :n]),
    )


def _judged_by_rows(builder: Builder, inputs: dict[int, Inputs]) -> dict[int, Inputs]:
    """Return the local roots that hold matrix products or factorisations of nonlinear values."""

    def nonlinear(index: int) -> bool:
        return builder.labels[index].degree > 1

    return {
        root: read
        for root, read in inputs.items()
        if any(
            nonlinear(i) and builder.nodes[i].op in ("dot_general", "foreign")
            for i in builder.reached([root], nonlinear)
        )
    }
