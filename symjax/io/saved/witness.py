"""Values of a full system at a few states, by which a file recognises it.

A hash would not do: the same function traces differently under another release of JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, run_once
from symjax.errors import warn
from symjax.io.saved.archive import Unloadable
from symjax.io.saved.entries import Entry
from symjax.reduction.model.identity import PROBE_TIME, agree
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, array_leaves
from symjax.systems.system import System
from symjax.terms.analysis import generic_args


def another_system(difference: str) -> Unloadable:
    return Unloadable(
        f"it was made from another system: {difference}. Pass the system that it was made from, "
        "or reduce this one anew."
    )


def encode_witness(system: System, basis: Basis) -> dict[str, Any]:
    states = _states(basis)
    defaults = array_leaves(system.args)
    cases = [defaults, *(generic_args(defaults, seed) for seed in range(1, len(states)))]
    args = [np.stack(leaves) for leaves in zip(*cases, strict=True)]
    values = run_once(_evaluate, system.equations, states, args)
    del values["scale"]
    return {"states": states, "args": args, **values}


def check_witness(entry: Entry, system: System, tolerance: float) -> None:
    """Refuse a system that does not give the values of the one that the file was made from."""
    states = entry["states"].host_array((None, system.state_size))
    if not len(states):
        raise entry["states"].fault("is empty")
    defaults = array_leaves(system.args)
    args = [
        each.host_array((len(states), *leaf.shape), "biufc")
        for each, leaf in zip(entry["args"].members(len(defaults)), defaults, strict=True)
    ]
    check_defaults([leaves[0] for leaves in args], system, tolerance)
    found = jax.device_get(run_once(_evaluate, system.equations, states, args))
    energies = entry["energy"].host_array((len(states),))
    gradients = entry["gradient"].host_array(states.shape)
    for i, scale in enumerate(found["scale"]):
        pairs = (np.split(x[i], [system.n]) for x in (gradients, found["gradient"]))
        same = all(agree(a, b, tolerance) for a, b in zip(*pairs, strict=True))
        if not (same and agree(energies[i], found["energy"][i], tolerance, scale)):
            raise another_system("this one has a different energy function")
    for name, title in (("damping", "damping"), ("loads", "loads"), ("poisson", "Poisson matrix")):
        saved = entry[name].maybe(Entry.host_array)
        if (saved is None) != (found[name] is None) or (
            saved is not None and not agree(saved, found[name], tolerance)
        ):
            raise another_system(f"this one differs in its {title}")
    if not np.isfinite(energies).any():
        warn(
            "The energy is not finite at any of the states by which the file recognises its "
            "system, so only the rest was checked. Make sure that this is the right system."
        )


def check_defaults(saved: Leaves | list[np.ndarray], system: System, tolerance: float) -> None:
    for old, new in zip(map(np.asarray, saved), array_leaves(system.args), strict=True):
        if not agree(old, new, tolerance, np.abs(old[np.isfinite(old)] + 0.0)):
            raise another_system("this one has different default parameters")


def _states(basis: Basis) -> np.ndarray:
    """Return states of several sizes and shapes, so that some lie in the energy's domain."""
    matrix = np.asarray(basis.matrix)
    origin = 0 if basis.reference is None else np.asarray(basis.reference)
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4, len(matrix)))
    states = [
        origin + matrix @ rng.standard_normal(basis.dim),
        origin + 0.01 * noise[0],
        origin + noise[1],
        0.5 + 0.05 * noise[2],
        np.cumsum(1 + 0.05 * noise[3]),
    ]
    return np.array(states, float_dtype())


def _evaluate(equations: Equations, states: Array, args: Leaves) -> dict[str, Any]:
    layout, damping, loads = equations.layout, equations.damping, equations.loads

    def case(x: Array, args: Leaves) -> dict[str, Any]:
        t, head = jnp.asarray(PROBE_TIME), x[: layout.n]
        energy, gradient = equations.value(x, t, args), equations.gradient(x, t, args)
        # The matrices apart, since a stiffness may outweigh them by more than the tolerance.
        return {
            "energy": energy,
            "gradient": gradient,
            "scale": jnp.abs(energy) + jnp.nansum(jnp.abs(x * gradient)),
            "damping": None if damping is None else damping(head),
            "poisson": None if layout.canonical else equations.space.poisson(x),
            "loads": None if loads is None else head @ loads,
        }

    return jax.lax.map(lambda pair: case(*pair), (states, args))
