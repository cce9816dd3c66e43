"""Systems given by an energy function."""

import contextlib
import dataclasses
import inspect
import numbers
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.linalg.banded import ALWAYS_AFFORDABLE_WIDTH, DENSE_SIZE, find_band
from symjax.linalg.matrices import Matrix, as_sparse, symmetric_part
from symjax.systems.checks import as_damping, as_loads
from symjax.systems.equations import Equations, Leaves, TracedEnergy
from symjax.systems.parameters import array_leaves, as_parameters
from symjax.systems.system import System
from symjax.terms.analysis import analyse

TRACING_ERRORS = (TypeError, ValueError, IndexError)


class HamiltonianSystem(System):
    """The system `q̇ = ∂H/∂p`, `ṗ = -∂H/∂q - D q̇ + B u(t)`.

    Args:
        H: A scalar JAX function `H(q, p)`, or `H(q, p, args)` if `args` is given.
        n: The length of `q` and of `p`.
        args: A pytree of default parameters.
        damping: The positive semidefinite `D`: a matrix, its diagonal, or a number.
        loads: `B`, of shape `(n, inputs)`. `simulate` takes `u(t)` as `forcing`.
    """

    def __init__(
        self,
        H: Callable[..., Any],
        n: int,
        *,
        args: Any = None,
        damping: Any = None,
        loads: Any = None,
    ) -> None:
        if callable(n) and not callable(H):
            raise TypeError("The function comes first: call HamiltonianSystem(H, n).")
        whole = isinstance(n, numbers.Integral) or (
            eqx.is_array(n)
            and not is_traced(n)
            and not np.ndim(n)
            and np.asarray(n).dtype.kind in "iu"
        )
        if isinstance(n, bool) or not whole or n < 1:
            raise ValueError(f"n must be a positive whole number, the length of q, not {n!r}.")
        n = operator.index(n)
        dissipation = as_damping(damping, n)
        jaxpr, self.args = _trace_with_parameters(H, (n, n), args)
        leaves = array_leaves(self.args)
        found = analyse(jaxpr, (n, n), leaves)
        links: Any = None
        if found.pattern is not None:
            rows = found.pattern[:n] + found.pattern[n:]
            links = rows[:, :n] + rows[:, n:]
            if dissipation is not None:
                links = links + abs(dissipation) + abs(dissipation) @ found.pattern[n:, n:]
        equations = Equations(
            TracedEnergy(found.energy),
            find_band(links, n, 1 if found.lumped else 2),
            n,
            found.separable,
            found.lumped,
            linear=not found.split.terms,
            damping=None if dissipation is None else Matrix.of(dissipation),
            loads=as_loads(loads, n),
        )
        self.equations = with_frequency(equations, leaves)
        self.split, self.original = found.split, found.original


class PoissonSystem(System):
    """The system `ẋ = J ∇H(x)` for a constant skew-symmetric `J`, which may be singular.

    Args:
        H: A scalar JAX function `H(x)`, or `H(x, args)` if `args` is given.
        poisson: `J`, dense or SciPy sparse.
        args: A pytree of default parameters.
    """

    def __init__(self, H: Callable[..., Any], poisson: Any, *, args: Any = None) -> None:
        matrix = symmetric_part(as_sparse(poisson, "poisson"), "poisson", sign=-1)
        n = matrix.shape[0]
        jaxpr, self.args = _trace_with_parameters(H, (n, 0), args)
        leaves = array_leaves(self.args)
        found = analyse(jaxpr, (n, 0), leaves)
        links = None if found.pattern is None else sp.csr_array(abs(matrix) @ found.pattern)
        equations = Equations(
            TracedEnergy(found.energy),
            find_band(links, n),
            n,
            separable=False,
            mechanical=False,
            linear=not found.split.terms,
            poisson=Matrix.of(matrix),
        )
        self.equations = with_frequency(equations, leaves)
        self.split, self.original = found.split, found.original


def with_frequency(equations: Equations, args: Leaves) -> Equations:
    """Estimate the highest frequency, if the band is wide enough for iterating to compete."""
    band = equations.band
    narrow = band.width <= ALWAYS_AFFORDABLE_WIDTH or band.size <= 2 * DENSE_SIZE
    if narrow or is_traced(equations, args):
        return equations
    noise = np.random.default_rng(0).standard_normal(equations.size).astype(float_dtype())
    estimate = float(run_once(_highest_frequency, equations, noise, args))
    if not 0 < estimate < np.inf:
        return equations
    return dataclasses.replace(equations, frequency=2.0 ** np.ceil(np.log2(estimate)).item())


def _highest_frequency(equations: Equations, noise: Array, args: Leaves) -> Array:
    _, jacobian = jax.linearize(lambda x: equations.field(x, args), 0.01 * noise)

    def power(_: int, vector: Array) -> Array:
        return jacobian(jacobian(vector / jnp.linalg.norm(vector)))

    return jnp.sqrt(jnp.linalg.norm(jax.lax.fori_loop(0, 12, power, noise)))


def _trace_with_parameters(
    function: Callable[..., Any], sizes: tuple[int, int], args: Any
) -> tuple[Any, Any]:
    """Return the jaxpr and the default parameters, with Python integers as floats where `H` allows.

    A stiffness given as `2` may then become `2.5`, and an index stays an index.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    whole = [slot for slot, leaf in enumerate(leaves) if type(leaf) is int]

    def attempt(floats: list[int]) -> tuple[Any, Any]:
        tree = structure.unflatten(float(x) if i in floats else x for i, x in enumerate(leaves))
        parameters = as_parameters(tree)
        return _trace(function, sizes, parameters), parameters

    if whole:
        with contextlib.suppress(*TRACING_ERRORS):
            return attempt(whole)
    result, floats = attempt([]), list[int]()
    for slot in whole:
        with contextlib.suppress(*TRACING_ERRORS):
            result = attempt([*floats, slot])
            floats.append(slot)
    return result


def _trace(function: Callable[..., Any], sizes: tuple[int, int], args: Any) -> Any:
    """Return the jaxpr of the energy as a function of `q`, `p` and the arrays in `args`."""
    names = ["q", "p"] if sizes[1] else ["x"]
    names += ["args"] * (args is not None)
    call = f"H({', '.join(names)})"
    if not callable(function):
        raise TypeError(f"H must be a function {call}, not {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*names)
    except TypeError as error:
        raise TypeError(
            f"The Hamiltonian cannot be called as {call}: {error}. It takes a last argument "
            "`args` exactly when the system is given default parameters as `args=`."
        ) from None
    except ValueError:
        pass
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    faults: list[str] = []

    def flat(q: Array, p: Array, *arrays: Array) -> Any:
        remaining = iter(arrays)
        tree = structure.unflatten(next(remaining) if eqx.is_array(x) else x for x in leaves)
        known = {"q": q, "x": q, "p": p, "args": tree}
        value = function(*(known[name] for name in names))
        if (fault := _fault_of(value)) is not None:
            faults.append(fault)
        return None if fault else jnp.asarray(value, float_dtype())

    traced_args = (args is not None) * (
        " The numbers in args are traced too, so keep sizes and loop counts outside them."
    )
    states = [jax.ShapeDtypeStruct((size,), float_dtype()) for size in sizes]
    try:
        jaxpr = jax.make_jaxpr(flat)(*states, *array_leaves(args))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {call}: {str(error).splitlines()[0]} Write it with jax.numpy in "
            "place of numpy and math, and with jnp.where in place of `if` and boolean masks."
            + traced_args
        ) from error
    except TRACING_ERRORS as error:
        error.add_note(
            f"This was raised by {call}, called with {names[0]} of length n = {sizes[0]}. Check "
            "that n and the arrays in the function agree." + traced_args
        )
        raise
    if faults:
        raise ValueError(f"{call} must return a real scalar, but it returned {faults[0]}")
    return jaxpr


def _fault_of(value: Any) -> str | None:
    """Say why a result is not an energy, and what to do about it."""
    if value is None:
        return "None. Add a `return`."
    if not eqx.is_array_like(value):
        return f"a {type(value).__name__}. Return the total energy alone."
    if jnp.ndim(value):
        return f"shape {jnp.shape(value)}. Sum the energy with jnp.sum."
    return "a complex one. Take its `.real`." if jnp.iscomplexobj(value) else None
