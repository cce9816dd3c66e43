"""Joining a loaded model to its full system, once that is shown to be the right one."""

import dataclasses

import numpy as np

from symjax.compiling import float_dtype
from symjax.io.saved.archive import Unloadable
from symjax.io.saved.entries import Entry
from symjax.io.saved.models import needs, unsaved
from symjax.io.saved.parameters import in_classes_of
from symjax.io.saved.witness import another_system, check_defaults, check_witness
from symjax.reduction.model.identity import same_terms, twin_of
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import Term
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
    if rom.layout != system.layout:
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
        system = system.with_traced_split(split)

    if (joined := _joined(rom, system, tolerance)) is not None:
        return joined
    if (traced := system.as_traced()) is not system and (joined := _joined(rom, traced, tolerance)):
        return joined
    if witness.value is None:
        raise another_system("projecting this one does not give the saved model")
    remedy = "Reduce it anew" if needs(rom) else "Load the model without it, or reduce it anew"
    raise Unloadable(
        "this system has the right energy, but its terms are not those of the saved model: the "
        f"function is written differently, or another release read it differently. {remedy}."
    )


def _joined(rom: ReducedSystem, system: System, tolerance: float) -> ReducedSystem | None:
    """Return the model with a system whose projection it is, term for term; or else `None`."""
    if (twin := twin_of(rom, system)) is None:
        return None
    pairs = zip(rom.hamiltonian.terms, twin.hamiltonian.terms, strict=True)
    terms = [_completed(saved, own) for saved, own in pairs]
    rom = dataclasses.replace(rom, hamiltonian=rom.hamiltonian.with_terms(terms), system=system)
    args = generic_args(array_leaves(rom.args))
    return rom if same_terms(rom, twin, args, args, tolerance) else None


def _completed(saved: Term, own: Term) -> Term:
    """Return a saved term with the system's own fields where the file could not hold them."""
    names = [field.name for field in dataclasses.fields(saved)]
    missing = {name: getattr(own, name) for name in names if unsaved(getattr(saved, name))}
    return dataclasses.replace(saved, **missing)
