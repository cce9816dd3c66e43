"""Which linearisation a model has."""

from typing import Any

from symjax.analysis.linearisation.base import Linearisation
from symjax.analysis.linearisation.full import FullLinearisation
from symjax.analysis.linearisation.reduced import (
    DrivenLinearisation,
    PositionLinearisation,
    StateLinearisation,
)
from symjax.compiling import is_traced, is_transforming
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.validity.data_range import warn_of_parameters
from symjax.systems.drive import refuse_drive
from symjax.systems.parameters import Leaves, array_leaves, override
from symjax.systems.system import System


def host_leaves(model: Any, args: Any, purpose: str) -> Leaves:
    """Return the parameters of a full or reduced model, for work on the host."""
    if not isinstance(model, System | ReducedSystem):
        raise TypeError(f"{purpose} takes a system or a reduced model, not {type(model).__name__}.")
    if is_transforming() or is_traced(model, args):
        raise TypeError(f"{purpose} works on the host, so it cannot run inside jit, grad or vmap.")
    leaves = array_leaves(override(model.args, args))
    if isinstance(model, ReducedSystem):
        warn_of_parameters(model.provenance.monitor, leaves)
    return leaves


def linearisation(model: Any, args: Any, purpose: str) -> Linearisation:
    leaves = host_leaves(model, args, purpose)
    if isinstance(model, System) and model.equations.mechanical:
        return FullLinearisation(model, leaves)
    if isinstance(model, ReducedSystem) and model.hamiltonian.mechanical and model.is_hamiltonian:
        if model.basis.block_diagonal:
            kind = PositionLinearisation if model.structure.drive is None else DrivenLinearisation
            return kind(model, leaves)
        refuse_drive(model.structure.drive, f"{purpose}, on a basis that mixes q and p,")
        return StateLinearisation(model, leaves)
    if isinstance(model, ReducedSystem) and model.provenance.learned is not None:
        return StateLinearisation(model, leaves)
    raise ValueError(
        f"{purpose} needs a mechanical model, H = ½ pᵀM⁻¹p + V(q), and a reduced one must be "
        "Hamiltonian. Give the mass to mechanical_system, and reduce with a symplectic basis and "
        'hyper="auto".'
    )
