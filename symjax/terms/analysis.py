"""Tracing a user's energy, splitting it, and checking the split against the function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import scipy.sparse as sp
from jax.extend import core
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms.builder import Builder
from symjax.terms.checking import agrees, generic_args, judge
from symjax.terms.fingerprint import as_function, jaxpr_key
from symjax.terms.graph import Graph
from symjax.terms.inlining import Rewriting
from symjax.terms.roots import is_quadratic
from symjax.terms.sparsity import Dependence, Halves, Inputs
from symjax.terms.split import Split, Term, split_energy, weigh
from symjax.terms.tracing import Tracer

__all__ = ["Analysis", "NotDifferentiable", "agrees", "analyse", "generic_args", "unread"]


class NotDifferentiable(TypeError):
    """JAX cannot take the gradient of the energy, so there are no equations of motion."""


class Analysis(NamedTuple):
    """What is known about an energy `H(q, p, *args)`.

    Attributes:
        original: The jaxpr as it is, for checking the rest.
        energy: The whole of it, as a graph.
        pattern: Where its Hessian can be nonzero; `None` if anywhere.
        separable: Whether `H = T(p) + V(q)`.
        lumped: Whether, further, `T` is quadratic with a diagonal, positive Hessian.
    """

    original: Graph
    energy: Graph
    split: Split
    pattern: sp.csr_array | None = None
    separable: bool = False
    lumped: bool = False


def analyse(closed: Any, sizes: tuple[int, int], args: Sequence[Array]) -> Analysis:
    """Analyse the jaxpr of a scalar function of `q`, `p` and the parameter arrays `args`."""
    obstacle = "could not be split in a way that reproduces its value and gradient"
    # Inside `jit` and the like, the arrays made here must still be concrete.
    with jax.core.eval_context():
        reference = _as_one_operation(closed)
        for rewriting in Rewriting:
            try:
                found = _read(closed, reference, sizes, rewriting)
                verdict = judge(reference, found.energy, found.split, sizes, args)
            except Exception as error:  # An analysis that fails must cost speed, never the model.
                obstacle = f"could not be analysed ({type(error).__name__}: {str(error)[:200]})"
                _require_gradient(reference, closed)
                continue
            if verdict.split and found.separable and not verdict.separable:
                return Analysis(reference, found.energy, found.split)
            if verdict.split:
                return found._replace(lumped=found.lumped and verdict.lumped)
        return unread(reference, obstacle)


def unread(original: Graph, obstacle: str) -> Analysis:
    """Return the analysis that leaves the whole energy as one opaque term."""
    builder = Builder()
    zero, one = (builder.graph([builder.literal(x, (), float_dtype())]) for x in (0, 1))
    term = Term(original, None, "qp", "the Hamiltonian as a whole", obstacle)
    return Analysis(original, original, Split(zero, one, None, (term,)))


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


def _as_one_operation(closed: Any) -> Graph:
    """Wrap the jaxpr as it is, with its constants as operands."""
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

    tracer, key = Tracer(builder, Rewriting.NONE), jaxpr_key(jaxpr)
    return builder.graph(tracer.foreign("H", function, key, constants + inputs, [output.aval]))


def _read(closed: Any, original: Graph, sizes: tuple[int, int], rewriting: Rewriting) -> Analysis:
    builder = Builder()
    (energy,) = Tracer(builder, rewriting).jaxpr(
        closed, _inputs(builder, closed), record_lines=True
    )
    builder.fold([energy])
    affine, summands = weigh(builder, energy)
    halves = Halves(builder, sizes)
    split, inputs = split_energy(builder, affine, summands, halves.reads_of)
    dependence, n = Dependence(builder, sizes), sizes[0]
    pattern = dependence.pattern(summands, _judged_by_rows(builder, inputs))
    mixed = {root: x for root, x in summands.items() if halves.reads_of(root) == "qp"}
    coarse = halves.pattern(mixed)
    separable = coarse is not None and not coarse[0, 1]
    kinetic = {root: x for root, x in summands.items() if "p" in halves.reads_of(root)}
    lumped = separable and all(is_quadratic(builder, root) for root in kinetic)
    if lumped:
        mass = dependence.pattern(kinetic)
        lumped = mass is not None and not sp.triu(mass[n:, n:], 1).nnz
    return Analysis(original, builder.graph([energy]), split, pattern, separable, lumped)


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
