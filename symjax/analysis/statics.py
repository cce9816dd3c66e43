"""The state at rest under a constant load, as a minimum of the energy less the work of the load."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from symjax.analysis.extrapolation import extrapolates
from symjax.analysis.linearisation.base import Linearisation
from symjax.analysis.linearisation.choice import linearisation
from symjax.analysis.rest import RestSearch
from symjax.compiling import float_dtype
from symjax.errors import warn
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.checks import as_inputs
from symjax.systems.parameters import override

# A step of a moving support that inverts an element is halved up to so many times.
SUBDIVISIONS = 8


def equilibrium(
    model: Any, u: Any = None, *, start: Any = None, args: Any = None
) -> Float[Array, " 2n"]:
    """Return the full state in which a full or reduced mechanical model rests under the load `B u`.

    It is found by descending the energy, so it may lie past a snap-through. If it is unstable, a
    warning says so. A reduced model that has its full system is checked by one Newton step of
    that, and warns if it is far off. Without its system, it warns if the state or the load lies
    outside its range of validity.

    Args:
        model: A mechanical system, or a reduced model of one.
        u: One number for each column of `loads`; `None` for no load.
        start: The full state, or the positions, to descend from; by default zero. To follow one
            branch, raise the load in steps, each from the last result.
        args: Parameters in place of the model's defaults.

    Returns:
        The state `[q; 0]` with `∇V(q) = B u`.

    Raises:
        ValueError: If nothing holds a part of a solid against the load.
        SimulationError: If no equilibrium is found.

    Example:
        >>> def potential(q):
        ...     return jnp.sum(q**2 / 2 + q**4 / 4)
        >>> duffing = sj.mechanical_system(potential, np.ones(1), loads=np.ones((1, 1)))
        >>> print(sj.equilibrium(duffing, 10.0).round(6))  # q + q³ = 10
        [2. 0.]
    """
    linearised = linearisation(model, args, "equilibrium")
    u = as_inputs(u, linearised.loads)
    if u is not None and not np.isfinite(u).all():
        raise ValueError(f"u holds NaN or infinite values: {u}.")
    state = settled(linearised, start, u)
    if (system := model.system if isinstance(model, ReducedSystem) else model) is not None:
        system.check_admissible(state[None, : model.n], "this equilibrium")
        for message in system.caveats(state[None], linearised.args):
            warn(message)
    if isinstance(model, ReducedSystem) and model.system is not None:
        full = linearisation(model.system, override(model.args, args), "equilibrium")
        error = RestSearch(full, full.force(u)).distance(full.enter(state))
        if not error <= model.provenance.tolerance:
            warn(
                f"The full model would move this equilibrium by about {error:.0%}, so it lies "
                "outside the reduced model's range of validity. Reduce again with runs under a "
                "like load."
            )
    elif isinstance(model, ReducedSystem) and u is not None:
        rest = np.asarray(model.basis.project(linearised.leave(linearised.enter(None))))
        z = np.asarray(model.basis.project(state))
        if extrapolates(model, linearised.args, rest, z[None], 0, u):
            warn(
                "This state or load lies outside the model's range of validity, so the "
                "equilibrium may be wrong. Make the model from runs under a like load, or have a "
                "saved one checked: load(path, system)."
            )
    return jax.device_put(state)


def settled(model: Linearisation, start: Any, u: Any) -> np.ndarray:
    """Return the full state at rest, and warn if it is unstable."""
    x, stable = RestSearch(model, model.force(u)).run(_approach(model, start, u))
    if not stable:
        warn(
            "This equilibrium is unstable, as a straight column past its buckling load is. For a "
            "stable one, pass a start= that is moved a little along the first of its `modes`."
        )
    return model.leave(x).astype(float_dtype())


def _approach(model: Linearisation, start: Any, u: Any) -> np.ndarray:
    """Return where to descend from. Driven unknowns go to their place, in steps if need be."""
    x = model.enter(start)
    if model.drive is None:
        return x
    first = model.leave(x)[np.asarray(model.drive.unknowns)]
    last = 0 * first if u is None else np.asarray(model.drive.gains, float) @ np.asarray(u)
    reached, stride = 0.0, 1.0
    while reached < 1 and stride > 0.5**SUBDIVISIONS:
        state, share = model.leave(x), min(reached + stride, 1)
        x = model.driven_to(x, first + share * (last - first))
        if not model.admits(x):
            x, stride = model.enter(state), stride / 2
        elif (reached := share) < 1:
            x = RestSearch(model, reached * model.force(u)).run(x)[0]
    return x if reached == 1 else model.driven_to(x, last)
