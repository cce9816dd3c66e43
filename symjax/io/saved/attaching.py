"""Joining a loaded model to its full system, once that is shown to be the right one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.io.saved.archive import Unloadable
from symjax.io.saved.entries import Entry
from symjax.io.saved.models import needs, unsaved
from symjax.io.saved.parameters import in_classes_of
from symjax.io.saved.witness import agree, another_system, check_defaults, check_witness
from symjax.reduction.galerkin import project, sample_term
from symjax.reduction.model import ReducedSystem, origin
from symjax.systems.equations import Leaves
from symjax.systems.parameters import array_leaves
from symjax.systems.system import System
from symjax.terms.analysis import generic_args, unread

# The name of the one operation of an energy that was not split at all.
WHOLE = "H"


def check_size(size: int, system: System) -> None:
    if size != system.state_size:
        raise another_system(f"its states have {size} entries, and this one's {system.state_size}")


def attach(rom: ReducedSystem, system: System, witness: Entry, precision: str) -> ReducedSystem:
    """Return the model with its system, and with the system's graphs where the file has none."""
    check_size(rom.state_size, system)
    if rom.canonical != (system.equations.poisson is None):
        raise another_system("only one of the two is a Poisson system")
    tolerance = float(max(np.finfo(precision).eps, np.finfo(float_dtype()).eps)) ** 0.5
    rom = dataclasses.replace(rom, args=in_classes_of(system.args, rom.args))
    if witness.value is not None:
        check_witness(witness, system, tolerance)
    elif needs(rom):
        raise witness.fault("is missing")
    else:
        check_defaults(array_leaves(rom.args), system, tolerance)
    if WHOLE in needs(rom) and system.original is not None:
        split = unread(system.original, "was not split in the saved model").split
        system = eqx.tree_at(lambda s: s.split, system, split)

    # Terms and rows are stored by position, so projecting this system must give them again.
    twin = _twin(rom, system)
    if twin is not None:
        rom = _completed(rom, twin)
        if _same(rom, twin, tolerance):
            return dataclasses.replace(rom, system=system)
    if witness.value is None:
        raise another_system("projecting this one does not give the saved model")
    remedy = "Reduce it anew" if needs(rom) else "Load the model without it, or reduce it anew"
    raise Unloadable(
        "this system has the right energy, but its terms are not those of the saved model: the "
        f"function is written differently, or another release read it differently. {remedy}."
    )


def _twin(rom: ReducedSystem, system: System) -> ReducedSystem | None:
    """Project the system on the model's basis and rows; `None` if it has other terms."""
    fresh = project(system, rom.basis, rom.casimirs)
    terms = dict(enumerate(fresh.exact))
    kept: list[Any] = [*rom.sampled, *rom.exact, *rom.interpolated]
    if (
        {term.term for term in kept} != terms.keys()
        or any(term.reads != terms[term.term].reads for term in kept)
        or any(term.rows != terms[term.term].rows for term in rom.exact + rom.interpolated)
        or any((np.asarray(term.rows) >= terms[term.term].rows).any() for term in rom.sampled)
        or any(not terms[term.term].rows for term in rom.sampled)
        or (rom.field is None) != (fresh.field is None)
        or (rom.loads is None) != (fresh.loads is None)
        or rom.damped != fresh.damped
        or rom.quadratic.levels.shape != fresh.quadratic.levels.shape
    ):
        return None
    sampled = tuple(
        sample_term(fresh, terms[term.term], np.asarray(term.rows), term.weights)
        for term in rom.sampled
    )
    if any(a.maps.shape != b.maps.shape for a, b in zip(sampled, rom.sampled, strict=True)):
        return None
    return dataclasses.replace(
        fresh,
        sampled=sampled,
        exact=tuple(terms[term.term] for term in rom.exact),
        interpolated=tuple(terms[term.term] for term in rom.interpolated),
    )


def _completed(rom: ReducedSystem, twin: ReducedSystem) -> ReducedSystem:
    def pick(saved: Any, own: Any) -> Any:
        return own if unsaved(saved) else saved

    return dataclasses.replace(
        rom,
        coefficients=pick(rom.coefficients, twin.coefficients),
        field=pick(rom.field, twin.field),
        sampled=tuple(
            dataclasses.replace(saved, density=pick(saved.density, own.density))
            for saved, own in zip(rom.sampled, twin.sampled, strict=True)
        ),
        exact=tuple(map(pick, rom.exact, twin.exact)),
        interpolated=tuple(map(pick, rom.interpolated, twin.interpolated)),
    )


def _same(rom: ReducedSystem, twin: ReducedSystem, tolerance: float) -> bool:
    noise = np.random.default_rng(0).standard_normal((2, rom.quadratic.slopes.shape[1]))
    zs = (noise * [[1], [0.1]]).astype(float_dtype())
    args = generic_args(array_leaves(rom.args))
    saved, found = (run_once(_readings, model.bare(), zs, args) for model in (rom, twin))
    return all(agree(a, b, tolerance) for a, b in zip(saved, found, strict=True))


def _readings(rom: ReducedSystem, zs: Array, args: Leaves) -> list[Array]:
    """Return the values of each part of a model at the reduced states `zs`."""
    hessian, slope, _ = rom.quadratic.combine(jnp.stack(rom.coefficients(*args)))
    totals = [term.total for term in rom.exact + rom.interpolated]
    totals += [] if rom.field is None else [rom.field]

    def at(z: Array) -> list[Array]:
        x = origin(rom.basis) + rom.basis.matrix @ z[: rom.dim]
        values = [hessian @ z + slope]
        values += [total(x[: rom.n], x[rom.n :], *args)[0] for total in totals]
        for term in rom.sampled:
            inputs = term.maps @ z + term.offsets
            values += [inputs, term.density.bind(args)(inputs)]
        return values

    fixed = [rom.structure + rom.structure.T, *([] if rom.loads is None else [rom.loads])]
    return fixed + jax.lax.map(at, zs)
