"""The equations of a reduced model, and their binding to the parameters of a run."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, run_once
from symjax.integration.forcing import Forcing
from symjax.integration.newton.implicit import Strategy
from symjax.integration.run.model import PreparedRun, Runnable
from symjax.integration.steps.driven import DrivenDynamics, DrivingForcing
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.modal import OscillatingDynamics
from symjax.integration.steps.nonlinearity import InnerEnergy, Nonlinearity
from symjax.integration.steps.runge_kutta import dense_step
from symjax.integration.steps.semilinear import NewtonDynamics, SemilinearDynamics
from symjax.integration.steps.stepper import Plan, Start, Stepper
from symjax.integration.tableau import Tableau
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.structure import Frame, Structure
from symjax.reduction.model.terms import LiftedPart, NonlinearPart, Part, QuadraticPart, Term
from symjax.systems.drive import Drive
from symjax.systems.parameters import Leaves
from symjax.terms.graph.program import Graph


class ReducedEquations(Runnable):
    """`ż = structure.matrix @ ∇H(z, t) + structure.loads @ u(t)` for `x ≈ basis.lift(z)`."""

    basis: Basis
    hamiltonian: ReducedEnergy
    structure: Structure

    def bind(self, run: PreparedRun) -> tuple[Dynamics, Array]:
        fixed, z0 = self.with_casimirs_of(run.x0), self.basis.project(run.x0)
        if not isinstance(run.forcing, DrivingForcing):
            return fixed.dynamics(run.args, run.forcing), z0
        assert self.drive is not None
        constraint = self.drive.constraint(self.basis.matrix, self.basis.reference)
        free = fixed.dynamics(run.args, run.forcing.forcing)
        return DrivenDynamics(free, constraint, run.forcing), constraint.placed(z0, 0.0)

    @property
    def drive(self) -> Drive | None:
        return self.structure.drive

    def for_energy(self) -> "ReducedEquations":
        """Return the equations whose energy a run reports: with interpolated terms exact."""
        return ReducedEquations(self.basis, self.hamiltonian.for_energy(), self.structure)

    def with_casimirs_of(self, x0: Array | None) -> "ReducedEquations":
        """Fix the values of the Casimirs: at those of `x0`, or with `None` of the reference."""
        basis, structure, count = self.basis, self.structure, self.structure.casimirs.shape[1]
        if not count:
            return self
        values = jnp.zeros(count) if x0 is None else structure.casimir_values(basis, x0)
        shift = jnp.concatenate([jnp.zeros(basis.dim), values])
        return ReducedEquations(
            basis if x0 is None else structure.basis_for(basis, x0),
            self.hamiltonian.restrict(jnp.eye(basis.dim + count, basis.dim), shift),
            dataclasses.replace(structure, casimirs=structure.casimirs[:, :0]),
        )

    def dynamics(self, args: Leaves, forcing: Forcing | None = None) -> Dynamics:
        """Bind the model to parameters: the set-up of one run."""
        fixed = self.with_casimirs_of(None)
        terms, time = fixed.hamiltonian.terms, len(args)
        varying = tuple(term for term in terms if term.reads_operand(time))
        constant = [term for term in terms if not term.reads_operand(time)]
        steady = fixed._semilinear(*fixed.parts(constant, args, jnp.zeros(())), forcing)
        return _TimeDependentDynamics(steady, fixed, varying, args) if varying else steady

    def parts(
        self, terms: Sequence[Term], args: Leaves, t: Array
    ) -> tuple[QuadraticPart, list[NonlinearPart]]:
        """Return the sum of some terms at one time. The Casimirs must be fixed."""
        frame, operands = self.structure.frame(self.basis), [*args, t]
        parts = [part for term in terms for part in term.bind(frame, operands)]
        return _quadratic(parts, self.basis.dim), _nonlinear(parts, frame, operands)

    def quadratic_on_host(self, x0: Array | None, args: Leaves, t: Any = 0.0) -> QuadraticPart:
        """Return the sum of the linear terms in NumPy, with the Casimirs of `x0`."""
        t = np.asarray(t, float_dtype())
        parts = [x.on_host([*args, t]) for x in self.hamiltonian.terms if x.linear]
        if self.structure.casimirs.size or not all(isinstance(x, QuadraticPart) for x in parts):
            parts = [run_once(_linear_terms, self, x0, args, t)]
        return jax.tree.map(lambda *arrays: np.sum(arrays, axis=0, dtype=float), *parts)

    def _semilinear(
        self, quadratic: QuadraticPart, nonlinear: list[NonlinearPart], forcing: Forcing | None
    ) -> SemilinearDynamics:
        structure, dim, nonlinearity = self.structure, self.basis.dim, self._nonlinearity(nonlinear)
        separable = self.hamiltonian.separable and self.basis.block_diagonal
        oscillating = separable and self.hamiltonian.mechanical and not structure.damped
        oscillating &= nonlinearity is not None and nonlinearity.reads == (0, dim // 2)
        kind = OscillatingDynamics if oscillating else SemilinearDynamics
        if self.hamiltonian.geometrically_nonlinear and nonlinearity is not None:
            kind = NewtonDynamics
        hamiltonian = structure.symplectic and self.hamiltonian.conservative
        return kind(
            hessian=quadratic.hessian,
            gradient=quadratic.gradient,
            constant=quadratic.constant,
            matrix=structure.matrix @ quadratic.tested_hessian,
            drift=structure.matrix @ quadratic.tested_gradient,
            loads=structure.loads,
            nonlinearity=nonlinearity,
            forcing=forcing,
            structure=structure.matrix if hamiltonian else None,
            separable=separable,
            dissipative=structure.damped,
        )

    def _nonlinearity(self, parts: list[NonlinearPart]) -> Nonlinearity | None:
        if not parts:
            return None
        inner, *arrays, halves = zip(*parts, strict=True)
        inputs, offsets, tests = map(jnp.concatenate, arrays)
        structure, dim = self.structure, self.basis.dim
        reads = writes = (0, dim)
        in_blocks = (
            self.basis.block_diagonal and structure.symplectic and structure.layout.canonical
        )
        if in_blocks and set(halves) == {"q"}:
            reads, writes = (0, dim // 2), (dim // 2, dim)
        read, written = slice(*reads), slice(*writes)
        outputs = structure.matrix[written, read] @ tests[:, read].T
        return Nonlinearity(inner, inputs[:, read], offsets, outputs, reads, writes)


def _linear_terms(
    equations: ReducedEquations, x0: Array | None, args: Leaves, t: Array
) -> QuadraticPart:
    fixed = equations.with_casimirs_of(x0)
    return fixed.parts([x for x in fixed.hamiltonian.terms if x.linear], args, t)[0]


def _quadratic(parts: list[Part], dim: int) -> QuadraticPart:
    matrix, vector = jnp.zeros((dim, dim)), jnp.zeros(dim)
    zero = QuadraticPart(matrix, vector, jnp.zeros(()), matrix, vector)
    found = [part for part in parts if isinstance(part, QuadraticPart)] or [zero]
    return jax.tree.map(lambda first, *others: sum(others, first), *found)


def _nonlinear(parts: list[Part], frame: Frame, args: Leaves) -> list[NonlinearPart]:
    """Return the nonlinear parts, with those that need the full state joined into one."""
    found = [part for part in parts if isinstance(part, NonlinearPart)]
    lifted = [part for part in parts if isinstance(part, LiftedPart)]
    if not lifted:
        return found
    reads, n = "q" if all(part.reads == "q" for part in lifted) else "qp", frame.layout.n
    size = n if reads == "q" else frame.layout.size
    inner = _LiftedEnergy(size, tuple(part.total for part in lifted), args, n, frame.layout.size)
    inputs, offsets, tests = (x[:size] for x in (frame.columns, frame.origin, frame.tests))
    return [*found, NonlinearPart(inner, inputs, offsets, tests, reads)]


class _LiftedEnergy(InnerEnergy):
    """Exact terms at given parameters, as a function of the state's first `size` entries."""

    totals: tuple[Graph, ...]
    args: Leaves
    n: int = eqx.field(static=True)
    state_size: int = eqx.field(static=True)

    def energy(self, y: Array) -> Array:
        q, p = y[: self.n], jnp.pad(y[self.n :], (0, self.state_size - self.size))
        return jnp.stack([total(q, p, *self.args)[0] for total in self.totals]).sum()

    def gradient(self, y: Array) -> Array:
        return jax.grad(self.energy)(y)


class _TimeDependentDynamics(Dynamics):
    """The terms that are `steady`, bound once, and those that are bound anew at each time."""

    steady: SemilinearDynamics
    equations: ReducedEquations
    varying: tuple[Term, ...]
    args: Leaves

    def parts_at(self, t: Array) -> tuple[QuadraticPart, list[NonlinearPart]]:
        return self.equations.parts(self.varying, self.args, t)

    def varying_field(self, z: Array, t: Array) -> Array:
        quadratic, nonlinear = self.parts_at(t)
        gradient = quadratic.tested_hessian @ z + quadratic.tested_gradient
        for part in nonlinear:
            gradient += part.inner.gradient(part.inputs @ z + part.offsets) @ part.tests
        return self.equations.structure.matrix @ gradient

    def field(self, x: Array, t: Array) -> Array:
        return self.steady.field(x, t) + self.varying_field(x, t)

    def energy(self, x: Array, t: Array) -> Array:
        quadratic, nonlinear = self.parts_at(t)
        total = x @ (quadratic.hessian @ x / 2 + quadratic.gradient) + quadratic.constant
        total += sum(part.inner.energy(part.inputs @ x + part.offsets) for part in nonlinear)
        return self.steady.energy(x, t) + total

    def velocity(self, p: Array, t: Array) -> Array:
        varying = self.varying_field(jnp.concatenate([jnp.zeros_like(p), p]), t)
        return self.steady.velocity(p, t) + varying[: len(p)]

    def force(self, q: Array, t: Array) -> Array:
        varying = self.varying_field(jnp.concatenate([q, jnp.zeros_like(q)]), t)
        return self.steady.force(q, t) + varying[len(q) :]

    def impulse(self, u: Array) -> Array:
        return self.steady.impulse(u)

    def motion(self, gradient: Array, t: Array) -> Array:
        return self.steady.motion(gradient, t)

    @property
    def hamiltonian(self) -> bool:
        return self.steady.hamiltonian

    @property
    def geometrically_nonlinear(self) -> bool:
        return self.equations.hamiltonian.geometrically_nonlinear

    @property
    def explicit(self) -> bool:
        return self.steady.explicit

    @property
    def time_dependent(self) -> bool:
        return True

    @property
    def damped(self) -> bool:
        return self.steady.damped

    @property
    def workspace(self) -> int:
        quadratic, nonlinear = self.parts_at(jnp.zeros(()))
        return self.steady.workspace + quadratic.hessian.size + sum(x.inner.size for x in nonlinear)

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        return dense_step(self, tableau, start, Strategy.of(plan.newton_fallback))
