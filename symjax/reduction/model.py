"""The reduced model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.compiling import setup_jit
from symjax.integration.dynamics import Forcing, Nonlinearity, ReducedDynamics
from symjax.integration.run import ReducedModel
from symjax.reduction.parts import ExactTerm, LiftedEnergy, Quadratic, SampledTerm
from symjax.systems.checks import as_vector, check_inputs
from symjax.systems.equations import Leaves
from symjax.systems.parameters import array_leaves, override
from symjax.systems.system import Description, System
from symjax.terms.graph import Graph


class ReducedSystem(ReducedModel):
    """The model `ż = structure @ ∇H(z) + loads @ u(t)` for the state `x ≈ basis.lift(z)`.

    Make one with `reduce` or `load`. Its public attributes are those below; the other fields are
    projections with `basis`, so change that through `with_basis` alone.

    Attributes:
        basis: The basis.
        args: The default parameters.
        system: The full model; `None` if this was loaded without it.
        notes: What `reduce` and `tune` chose and measured.
    """

    basis: Basis
    args: Any
    system: System | None
    # H = Σⱼ coefficients(args)ⱼ quadraticⱼ + field + sampled + exact, as in `terms.split.Split`.
    coefficients: Graph
    quadratic: Quadratic
    field: Graph | None
    sampled: tuple[SampledTerm, ...]
    exact: tuple[ExactTerm, ...]
    structure: Float[Array, "dim dim"]
    loads: Float[Array, "dim inputs"] | None
    n: int = eqx.field(static=True)
    separable: bool = eqx.field(static=True)
    damped: bool = eqx.field(static=True)
    canonical: bool = eqx.field(static=True)
    # The terms that DEIM interpolates, kept for reporting the energy.
    interpolated: tuple[ExactTerm, ...] = ()
    # Without a symplectic basis, `ż = testᵀ ∇H`, and `tested` is that of the quadratic part.
    test: Float[Array, "size dim"] | None = None
    tested: Quadratic | None = None
    # Orthonormal directions along which a Poisson system cannot move. The quadratic and the
    # sampled terms have a column for each, after those of the basis.
    casimirs: Float[Array, "size casimirs"] | None = None
    # Whether the kinetic energy is quadratic and positive definite, which allows faster steps.
    mechanical: bool = eqx.field(static=True, default=False)
    # The largest value of the residual indicator along the training runs.
    training_residual: float | None = eqx.field(static=True, default=None)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def dim(self) -> int:
        return self.basis.dim

    @property
    def state_size(self) -> int:
        """The length of a full state."""
        return self.basis.matrix.shape[0]

    @property
    def num_points(self) -> int:
        """How many rows of local terms a step evaluates: all of a term that is kept exact."""
        return sum(len(term.rows) for term in self.sampled) + sum(term.rows for term in self.exact)

    @property
    def is_linear(self) -> bool:
        return not self.sampled and not self.exact

    @property
    def is_hamiltonian(self) -> bool:
        """Whether the unforced, undamped motion is exactly that of the Hamiltonian `energy`."""
        return self.test is None and not self.interpolated

    def energy(self, z: Float[Array, " dim"], args: Any = None) -> Float[Array, ""]:
        """Return the model's Hamiltonian; for DEIM, which has none, the true energy."""
        return _energy(self._unsampled(), self._as_reduced(z), self._leaves(args))

    def vector_field(
        self, z: Float[Array, " dim"], args: Any = None, u: Any = None
    ) -> Float[Array, " dim"]:
        """Return `ż`, with the loads scaled by `u` if that is given."""
        u = None if u is None else check_inputs(u, self.loads)
        return _field(self.bare(), self._as_reduced(z), self._leaves(args), u)

    def max_stable_step(self, x: Any = None, args: Any = None) -> float:
        """Return `2 / ω` for the highest frequency `ω` near the full state or states `x`.

        `StormerVerlet` and `SymplecticEuler` are stable below this step. The frequency of a
        nonlinear model changes along the motion, so pass a trajectory or leave a margin. The
        default is the reference state.
        """
        states = getattr(x, "xs", x)
        zs = (
            jnp.zeros((1, self.dim))
            if x is None
            else self.basis.project(states).reshape(-1, self.dim)
        )
        zs = zs[np.unique(np.linspace(0, len(zs) - 1, 1 if self.is_linear else 32).astype(int))]
        jacobians = np.asarray(_jacobians(self.bare(), zs, self._leaves(args)))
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
        from symjax.reduction.galerkin import reproject

        return reproject(self, basis)

    def describe(self) -> str:
        """Say what the model is, and what was chosen for it. Print the result to read it."""
        kind = "linear" if self.is_linear else f"{self.num_points} points"
        traits = [f"dim {self.dim} of {self.state_size}", kind, f"{self.basis.method} basis"]
        traits += ["not Hamiltonian"] * (not self.is_hamiltonian) + ["damped"] * self.damped
        lines = [f"ReducedSystem: {', '.join(traits)}", *(f"  {note}" for note in self.notes)]
        return Description("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.describe())

    def full_model(self, purpose: str) -> System:
        if self.system is None:
            raise ValueError(
                f"{purpose} needs the full model. Load with load(path, system=system)."
            )
        return self.system

    def noting(self, *notes: str) -> "ReducedSystem":
        return dataclasses.replace(self, notes=self.notes + notes)

    def as_start(self, x0: Any) -> Array:
        if self.system is not None:
            return type(self.system).as_start(self.system, x0)
        return as_vector(
            x0, self.state_size, "x0", " A reduced model starts from a full state too."
        )

    def bare(self) -> "ReducedSystem":
        old = self.basis
        basis = Basis(old.matrix, old.reference, old.dual, block_diagonal=old.block_diagonal)
        return dataclasses.replace(
            self, basis=basis, args=None, system=None, training_residual=None, notes=()
        )

    def launch(
        self, x0: Array, args: Leaves, forcing: Forcing | None
    ) -> tuple[ReducedDynamics, Array]:
        return self.through(x0).dynamics(args, forcing), self.basis.project(x0)

    def record(self, x0: Array, args: Leaves, energies: Array) -> tuple[Basis, Any]:
        basis = self.basis if self.casimirs is None else self.basis_through(x0)
        if not self.interpolated:
            return basis, energies
        return basis, LazyEnergy(self._unsampled(), x0, args)

    def through(self, x0: Any) -> "ReducedSystem":
        """Return the model with its Casimirs fixed: at those of `x0`, or of the reference."""
        if self.casimirs is None:
            return self
        values = jnp.zeros(self.casimirs.shape[1])
        if x0 is not None:
            values = (x0 - origin(self.basis)) @ self.casimirs
        matrix = jnp.eye(self.dim + len(values), self.dim)
        shift = jnp.concatenate([jnp.zeros(self.dim), values])
        return dataclasses.replace(
            self,
            basis=self.basis if x0 is None else self.basis_through(x0),
            quadratic=self.quadratic.restrict(matrix, shift),
            sampled=tuple(term.restrict(matrix, shift) for term in self.sampled),
            casimirs=None,
        )

    def dynamics(self, args: Leaves, forcing: Forcing | None = None) -> ReducedDynamics:
        """Bind the model to parameters: the set-up of one run."""
        if self.casimirs is not None:
            return self.through(None).dynamics(args, forcing)
        hessian, slope, level = self._quadratic(self.quadratic, self.basis.matrix, args)
        pull, drift = hessian, slope
        if self.test is not None and self.tested is not None:
            pull, drift, _ = self._quadratic(self.tested, self.test, args)
        return ReducedDynamics(
            hessian,
            slope,
            level,
            self.structure @ pull,
            self.structure @ drift,
            self.loads,
            self._nonlinearity(args),
            forcing,
            self.separable and self.basis.block_diagonal,
            self.damped,
            self.mechanical,
        )

    def _quadratic(self, pieces: Quadratic, left: Array, args: Leaves) -> list[Array]:
        parts, field = pieces.combine(jnp.stack(self.coefficients(*args))), self.field
        if field is None:
            return parts
        varying = Quadratic.of(
            lambda x: jnp.stack(field(x[: self.n], x[self.n :], *args)),
            origin(self.basis),
            left,
            self.basis.matrix,
        )
        return [a + b for a, b in zip(parts, varying.combine(jnp.ones(1)), strict=True)]

    def _nonlinearity(self, args: Leaves) -> Nonlinearity | None:
        if self.is_linear:
            return None
        stretches: list[tuple] = [term.bind(args) for term in self.sampled]
        if self.exact:
            size = self.n if all(term.reads == "q" for term in self.exact) else self.state_size
            lifted = LiftedEnergy(tuple(term.total for term in self.exact), args, self.n, size)
            left = self.basis.matrix if self.test is None else self.test
            stretches.append(
                (lifted, self.basis.matrix[:size], origin(self.basis)[:size], left[:size])
            )
        terms, *arrays = zip(*stretches, strict=True)
        inputs, offsets, tests = map(jnp.concatenate, arrays)
        reads = writes = (0, self.dim)
        halves = {term.reads for term in self.sampled} | {term.reads for term in self.exact}
        if self.basis.block_diagonal and self.test is None and self.canonical and halves == {"q"}:
            reads, writes = (0, self.dim // 2), (self.dim // 2, self.dim)
        read, written = slice(*reads), slice(*writes)
        outputs = self.structure[written, read] @ tests[:, read].T
        return Nonlinearity(terms, inputs[:, read], offsets, outputs, reads, writes)

    def basis_through(self, x0: Any) -> Basis:
        """Return the basis with its reference moved to the Casimirs of `x0`."""
        if self.casimirs is None:
            return self.basis
        reference = origin(self.basis)
        reference += self.casimirs @ ((x0 - reference) @ self.casimirs)
        return dataclasses.replace(self.basis, reference=reference)

    def _unsampled(self) -> "ReducedSystem":
        if not self.interpolated:
            return self.bare()
        exact = self.exact + self.interpolated
        return dataclasses.replace(self.bare(), sampled=(), exact=exact, interpolated=())

    def _leaves(self, args: Any) -> list[Array]:
        return array_leaves(override(self.args, args))

    def _as_reduced(self, z: Any) -> Array:
        return as_vector(z, self.dim, "z", " Get it from a full state with rom.basis.project(x).")


class LazyEnergy(eqx.Module):
    """The true energy along a run, which costs as the full model does, and so waits."""

    model: ReducedSystem
    x0: Array
    args: Leaves

    @eqx.filter_jit
    def __call__(self, zs: Array) -> Array:
        if zs.ndim > 2:
            return jax.vmap(LazyEnergy.__call__)(self, zs)
        return jax.lax.map(
            self.model.through(self.x0).dynamics(self.args).energy, zs, batch_size=16
        )


def origin(basis: Basis) -> Array:
    """Return the state at `z = 0`."""
    return jnp.zeros_like(basis.matrix[:, 0]) if basis.reference is None else basis.reference


@jax.jit
def _energy(model: ReducedSystem, z: Array, args: Leaves) -> Array:
    return model.dynamics(args).energy(z)


@jax.jit
def _field(model: ReducedSystem, z: Array, args: Leaves, u: Array | None) -> Array:
    return model.dynamics(args, None if u is None else lambda _: u).field(z, jnp.zeros(()))


@setup_jit
def _jacobians(model: ReducedSystem, zs: Array, args: Leaves) -> Array:
    dynamics = model.dynamics(args)
    return jax.lax.map(jax.jacfwd(lambda z: dynamics.field(z, jnp.zeros(()))), zs)
