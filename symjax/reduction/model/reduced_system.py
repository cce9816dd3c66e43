"""The reduced model."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis, as_basis
from symjax.compiling import float_dtype, run_compiled, setup_jit
from symjax.integration.run.model import Model
from symjax.reduction.model.criterion import Criterion, as_criterion
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.galerkin import project
from symjax.reduction.model.monitor import MissedStart, Monitor
from symjax.reduction.model.provenance import Provenance
from symjax.reduction.model.runner import ReducedRunner
from symjax.reduction.model.structure import Frame, Structure
from symjax.reduction.model.terms import NonlinearTerm, RowTerm, local_term
from symjax.reduction.sampling import sample_times
from symjax.systems.checks import as_inputs, as_time, as_vector
from symjax.systems.parameters import Leaves, array_leaves, override
from symjax.systems.phase_space import Layout
from symjax.systems.system import Description, System

# `max_stable_step` takes the frequencies of a nonlinear model at this many states.
STATES = 32


class ReducedSystem(Model):
    """A small model of the state `x ≈ basis.lift(z)`.

    Make one with `reduce`, `learn` or `load`. Its energy and structure belong to `basis`, so
    change that through `with_basis` alone.

    Attributes:
        basis: The basis.
        args: The default parameters.
        system: The full model; `None` if this was learned, or loaded without it.

    Example:
        >>> chain = sj.structural_system(np.diag([1.0, 4.0]))
        >>> rom = sj.reduce(chain, None, basis=np.eye(4)[:, [1, 3]])  # the second oscillator
        >>> print(rom.dim, f"{rom.energy(np.array([1.0, 0.0])):.1f}")
        2 2.0
    """

    basis: Basis
    hamiltonian: ReducedEnergy
    structure: Structure
    provenance: Provenance
    args: Any
    system: System | None

    @staticmethod
    def galerkin(system: System, basis: Basis, casimirs: Array | None = None) -> "ReducedSystem":
        """Return the exact projection of a system on a checked basis."""
        if casimirs is None:
            casimirs = jax.device_put(np.zeros((system.state_size, 0), float_dtype()))
        energy, structure = project(system, basis, casimirs)
        return ReducedSystem(basis, energy, structure, Provenance(), system.args, system)

    @property
    def dim(self) -> int:
        return self.basis.dim

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def state_size(self) -> int:
        """The length of a full state."""
        return self.layout.size

    @property
    def loads(self) -> Float[Array, "dim inputs"] | None:
        return self.structure.loads

    @property
    def notes(self) -> tuple[str, ...]:
        """What `reduce`, `learn` and `tune` chose and measured."""
        return self.provenance.notes

    @property
    def estimated_error(self) -> float | None:
        """The largest error, in its norm, on the runs that it was made for; `None` if none were.

        It was measured against the full runs if there were any, and is otherwise an estimate.
        """
        return self.provenance.estimated_error

    @property
    def learned_energy(self) -> Any:
        """The module that `learn` took as `energy`, as fitted. A file does not keep it."""
        return self.provenance.learned_energy

    def criterion(self, norm: Any) -> Criterion:
        """Return a user's `norm`, or for `None` the one that the model was made for."""
        return self.provenance.criterion if norm is None else as_criterion(norm, self.layout)

    @property
    def num_points(self) -> int:
        """How many rows of local terms a step evaluates: all of a term that is kept exact."""
        return sum(term.points for term in self.hamiltonian.terms)

    @property
    def is_linear(self) -> bool:
        return all(term.linear for term in self.hamiltonian.terms)

    @property
    def is_hamiltonian(self) -> bool:
        """Whether the unforced, undamped motion is exactly that of the Hamiltonian `energy`."""
        return self.structure.symplectic and self.hamiltonian.conservative

    def energy(self, z: Float[Array, " dim"], args: Any = None, *, t: Any = 0) -> Float[Array, ""]:
        """Return the model's Hamiltonian; for DEIM, which has none, the true energy."""
        given = self._as_reduced(z), as_time(t), self._leaves(args)
        return run_compiled(_energy, self.equations.for_energy(), *given)

    def vector_field(
        self, z: Float[Array, " dim"], args: Any = None, u: Any = None, *, t: Any = 0
    ) -> Float[Array, " dim"]:
        """Return `ż`, with the loads scaled by `u` if that is given."""
        given = self._as_reduced(z), as_time(t), self._leaves(args), as_inputs(u, self.loads)
        return run_compiled(_field, self.equations, *given)

    def max_stable_step(self, x: Any = None, args: Any = None) -> float:
        """Return `2 / ω` for the highest frequency `ω` near the full state or states `x`.

        `StormerVerlet` and `SymplecticEuler` are stable below this step. The frequency of a
        nonlinear model changes along the motion, so pass a trajectory or leave a margin. The
        default is the reference state.
        """
        zs = np.zeros((1, self.dim), float_dtype())
        if x is not None:
            zs = np.asarray(self.basis.project(getattr(x, "xs", x))).reshape(-1, self.dim)
        ts = getattr(x, "ts", None)
        ts = np.zeros(len(zs), zs.dtype) if ts is None else np.ravel(ts)
        count = 1 if self.is_linear and not self.hamiltonian.time_dependent else STATES
        rows = sample_times([zs], count).rows
        jacobians = np.asarray(_jacobians(self.equations, zs[rows], ts[rows], self._leaves(args)))
        if not np.isfinite(jacobians).all():
            raise ValueError(
                "The model is singular at that state. Pass a state of the motion as x."
            )
        frequency = np.abs(np.linalg.eigvals(jacobians)).max()
        return float(2 / frequency) if frequency else float("inf")

    def with_basis(self, basis: Basis | Array) -> "ReducedSystem":
        """Return the model on another basis, with the same points and weights.

        This passes through `jit` and `grad`. A bare matrix keeps the reference state.
        """
        self.full_model("Changing the basis")
        has_dual = getattr(basis, "dual", None) is not None
        if not self.hamiltonian.conservative or not (self.layout.canonical or has_dual):
            raise ValueError(
                "The interpolation of a DEIM model, and the projection of a Poisson system, depend "
                "on the basis. Call reduce(system, snapshots, basis=basis) instead."
            )
        if not isinstance(basis, Basis):
            basis = Basis(jnp.asarray(basis), self.basis.reference)
        return self.reprojected(as_basis(basis, self.state_size)).untrained()

    def describe(self) -> str:
        """Say what the model is, and what was chosen for it. Print the result to read it."""
        kind = f"{self.num_points} points" if self.num_points else "nonlinear"
        kind = "linear" if self.is_linear else kind
        traits = [f"dim {self.dim} of {self.state_size}", kind, f"{self.basis.method} basis"]
        traits += ["state [q; v]"] * bool(
            self.provenance.learned and self.provenance.learned.velocities
        )
        traits += ["not Hamiltonian"] * (not self.is_hamiltonian)
        traits += ["time-dependent"] * self.hamiltonian.time_dependent
        traits += ["turning" if self.structure.turning else "damped"] * self.structure.damped
        lines = [f"ReducedSystem: {', '.join(traits)}", *(f"  {note}" for note in self.notes)]
        return Description("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.describe())

    def full_model(self, purpose: str) -> System:
        if self.system is None and self.provenance.learned is not None:
            raise ValueError(
                f"{purpose} needs a full model, and this one was learned from data. To evaluate "
                "it, use compare(recording, model); to improve it, learn again with more "
                "recordings."
            )
        if self.system is None:
            raise ValueError(
                f"{purpose} needs the full model. Load with load(path, system=system)."
            )
        return self.system

    @property
    def frame(self) -> Frame:
        return self.structure.frame(self.basis)

    def reprojected(self, basis: Basis) -> "ReducedSystem":
        """Return the model on a checked basis, with its nonlinear terms approximated as here."""
        system = self.full_model("Changing the basis")
        exact = ReducedSystem.galerkin(system, basis, self.structure.casimirs)
        frame, terms = exact.frame, self.hamiltonian.of_kind(NonlinearTerm)
        moved = exact.replacing(term.reprojected(frame, system.split) for term in terms)
        return dataclasses.replace(moved, args=self.args).recording(
            criterion=self.provenance.criterion, annex=self.provenance.annex
        )

    def sampled(self, position: int, rows: Any, weights: Any) -> NonlinearTerm:
        """Return the local term at `position` as a weighted sum over some of its rows."""
        frame, split = self.frame, self.full_model("Sampling").split
        count, rows = len(local_term(split, position).index), np.asarray(rows)
        valid = rows.ndim == 1 and rows.dtype.kind in "iu" and ((rows >= 0) & (rows < count)).all()
        if not valid or not len(rows) or np.shape(weights) != rows.shape:
            raise ValueError(
                f"rows must list whole numbers from 0 to {count - 1}, with one weight for each. "
                "For a mask, pass numpy.flatnonzero(mask)."
            )
        weights = jax.device_put(np.asarray(weights, self.structure.matrix.dtype))
        return RowTerm.of(frame, split, position, rows).weighted(frame, split, weights)

    def replacing(self, terms: Iterable[NonlinearTerm]) -> "ReducedSystem":
        """Return the model with these terms in place of those at their positions."""
        return dataclasses.replace(self, hamiltonian=self.hamiltonian.replacing(terms))

    def recording(self, **changes: Any) -> "ReducedSystem":
        return dataclasses.replace(self, provenance=dataclasses.replace(self.provenance, **changes))

    def noting(self, *notes: str) -> "ReducedSystem":
        return self.recording(notes=self.notes + notes)

    def untrained(self) -> "ReducedSystem":
        """Return the model with the one check that needs no snapshots: that of the start."""
        checked = self.recording(monitor=Monitor.of(self.frame, (MissedStart(),)))
        return checked.noting("it knows no training runs, so left_at checks only the start")

    def basis_for(self, x0: Any) -> Basis:
        """Return the basis that lifts a run from `x0`, whose reference has the same Casimirs."""
        return self.structure.basis_for(self.basis, x0)

    @property
    def equations(self) -> ReducedEquations:
        return ReducedEquations(self.basis.plain(), self.hamiltonian, self.structure)

    def runner(self) -> ReducedRunner:
        return ReducedRunner(self.basis, self.equations, self.provenance, self.args, self.system)

    def _leaves(self, args: Any) -> list[Array]:
        return array_leaves(override(self.args, args))

    def _as_reduced(self, z: Any) -> Array:
        return as_vector(z, self.dim, "z", " Get it from a full state with rom.basis.project(x).")


def _energy(equations: ReducedEquations, z: Array, t: Array, args: Leaves) -> Array:
    return equations.dynamics(args).energy(z, t)


def _field(equations: ReducedEquations, z: Array, t: Array, args: Leaves, u: Array | None) -> Array:
    dynamics = equations.dynamics(args)
    return dynamics.field(z, t) if u is None else dynamics.field(z, t) + dynamics.impulse(u)


@setup_jit
def _jacobians(equations: ReducedEquations, zs: Array, ts: Array, args: Leaves) -> Array:
    dynamics = equations.dynamics(args)
    return jax.lax.map(lambda row: jax.jacfwd(dynamics.field)(*row), (zs, ts))
