"""Stage 1 of `reduce`: the user's arguments, checked before any work."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax

from symjax.bases.basis import Basis, as_basis, check_dim
from symjax.compiling import float_dtype
from symjax.reduction.hyper.method import HyperReduction
from symjax.reduction.hyper.polynomial import Automatic
from symjax.reduction.model.criterion import Criterion, as_criterion
from symjax.systems.drive import refuse_drive
from symjax.systems.system import System


class Request(NamedTuple):
    """The arguments of `reduce`. Exactly one of `dim`, `tol` and `basis` is set."""

    system: System
    dim: int | None
    tol: float | None
    basis: Basis | None
    criterion: Criterion
    hyper: HyperReduction | None
    reference: Any
    optimise: bool
    progress: bool | None


def checked_request(
    system: Any,
    dim: Any,
    tol: Any,
    basis: Any,
    norm: Any,
    hyper: Any,
    reference: Any,
    optimise: bool,
    progress: bool | None,
) -> Request:
    _check_request(system, dim, tol, basis)
    refuse_drive(system.equations.drive if optimise else None, "optimise=True")
    method, criterion = _as_method(hyper), as_criterion(norm, system.layout)
    if method is not None:
        method.check(system, tol)
    if basis is not None:
        basis = as_basis(basis, system.state_size)
        if basis.matrix.dtype != float_dtype():
            basis = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, basis)
    dim = None if dim is None else check_dim(dim, system.state_size)
    tol = None if tol is None else float(tol)
    return Request(system, dim, tol, basis, criterion, method, reference, bool(optimise), progress)


def _check_request(system: Any, dim: Any, tol: Any, basis: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"reduce needs a full system first, not {type(system).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    given = [name for name, x in (("dim", dim), ("tol", tol), ("basis", basis)) if x is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of dim, tol and basis, not {' and '.join(given) or 'none'}."
        )
    if tol is not None and not (isinstance(tol, numbers.Real | jax.Array) and 0 < float(tol) < 1):
        raise ValueError(f"tol is a relative error, so it must lie between 0 and 1, not {tol!r}.")


def _as_method(hyper: Any) -> HyperReduction | None:
    if hyper is None or isinstance(hyper, HyperReduction):
        return hyper
    if isinstance(hyper, str) and hyper == "auto":
        return Automatic()
    raise ValueError(
        'hyper must be "auto", None, Polynomial(), Quadrature(points=...), SDEIM() or '
        f"DEIM(points=...), not {hyper!r}."
    )
