"""The terms of a reduced energy.

In their methods `operands` lists the parameter arrays, and last the time.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from symjax.compiling import is_transforming, on_device
from symjax.integration.steps.nonlinearity import InnerEnergy
from symjax.reduction.model.host_energies import HostEnergy, HostRows
from symjax.reduction.model.quadratic import Quadratic
from symjax.reduction.model.structure import Frame
from symjax.systems.parameters import Leaves
from symjax.terms.graph.host_density import CompiledDensity
from symjax.terms.graph.local import BoundDensity, Density, LocalTerm
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import Split
from symjax.terms.structure.sums import Outer


class QuadraticPart(NamedTuple):
    """`½ zᵀ hessian z + gradient · z + constant`, and its derivatives along the test vectors."""

    hessian: Array
    gradient: Array
    constant: Array
    tested_hessian: Array
    tested_gradient: Array


class NonlinearPart(NamedTuple):
    """An energy of `y = inputs @ z + offsets`, which drives with `testsᵀ inner.gradient(y)`."""

    inner: InnerEnergy
    inputs: Float[Array, "values dim"]
    offsets: Float[Array, " values"]
    tests: Float[Array, "values dim"]
    reads: str


class LiftedPart(NamedTuple):
    """An energy of the full state. All such parts of a model share one lift."""

    total: Graph
    reads: str


Part = QuadraticPart | NonlinearPart | LiftedPart


class Term(eqx.Module):
    """One summand of a reduced energy.

    Attributes:
        linear: Whether it is quadratic in the state.
        conservative: Whether it drives the motion by the gradient of its energy.
    """

    linear: ClassVar[bool] = False
    conservative: ClassVar[bool] = True

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        """Return the term at given parameters and time, in the forms that a step evaluates."""
        raise NotImplementedError

    def reads_operand(self, index: int) -> bool:
        """Return whether `bind` depends on `operands[index]`."""
        raise NotImplementedError

    def on_host(self, operands: Leaves) -> QuadraticPart | HostEnergy | None:
        """Return what `bind` does in NumPy, for concrete operands; `None` if it cannot."""
        return None

    def restrict(self, matrix: Array, shift: Array) -> "Term":
        """Substitute `matrix @ z + shift` for the state, in whatever was projected."""
        return self

    def for_energy(self) -> tuple["Term", ...]:
        """Return the terms that give its share of the energy that a run reports."""
        return (self,)

    @property
    def points(self) -> int:
        """How many rows of a local term it evaluates."""
        return 0


class QuadraticTerm(Term):
    """`Σⱼ θⱼ(args) Vⱼ(z)`, with the `coefficients` `θⱼ` and each of the `forms` projected once."""

    linear: ClassVar[bool] = True
    coefficients: Graph
    forms: Quadratic

    @staticmethod
    def of(frame: Frame, split: Split) -> "QuadraticTerm":
        def values(x: Array) -> Array:
            return jnp.stack(split.pieces(*frame.layout.operands(x)))

        forms = Quadratic.of(values, frame.origin, frame.columns, frame.columns).symmetrised()
        if frame.symplectic:
            return QuadraticTerm(split.coefficients, forms)
        tested = Quadratic.of(values, frame.origin, frame.tests, frame.columns)
        return PetrovQuadraticTerm(split.coefficients, forms, tested)

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        weights = jnp.stack(self.coefficients(*operands))
        return [QuadraticPart(*self.forms.combine(weights), *self.driving.combine(weights)[:2])]

    def on_host(self, operands: Leaves) -> QuadraticPart:
        weights = np.array(self.coefficients.on_host(*operands), float)
        arrays = [*jax.tree.leaves(self.forms), *jax.tree.leaves(self.driving)[:2]]
        return QuadraticPart._make(np.tensordot(weights, np.asarray(x), 1) for x in arrays)

    @property
    def driving(self) -> Quadratic:
        return self.forms

    def reads_operand(self, index: int) -> bool:
        return self.coefficients.reads(index)

    def restrict(self, matrix: Array, shift: Array) -> Term:
        return dataclasses.replace(self, forms=self.forms.restrict(matrix, shift))


class PetrovQuadraticTerm(QuadraticTerm):
    """The same in a frame that is not symplectic, where `tested` has the gradients that drive."""

    tested: Quadratic

    @property
    def driving(self) -> Quadratic:
        return self.tested

    def restrict(self, matrix: Array, shift: Array) -> Term:
        hessians, gradients = self.tested.hessians, self.tested.gradients
        tested = Quadratic(hessians @ matrix, gradients + hessians @ shift, self.tested.constants)
        return PetrovQuadraticTerm(self.coefficients, self.forms.restrict(matrix, shift), tested)


class FieldTerm(Term):
    """The quadratic energy in which parameters act as fields. It is projected for each run."""

    linear: ClassVar[bool] = True
    total: Graph

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        if self.reads_operand(len(operands) - 1):
            # Lifting the state at each step costs less than projecting at each step.
            return [LiftedPart(self.total, "qp")]

        def project(left: Array) -> list[Array]:
            forms = Quadratic.of(
                lambda x: jnp.stack(self.total(*frame.layout.operands(x), *operands)),
                frame.origin,
                left,
                frame.columns,
            )
            return forms.combine(jnp.ones(1))

        energy = project(frame.columns)
        return [QuadraticPart(*energy, *(energy if frame.symplectic else project(frame.tests))[:2])]

    def reads_operand(self, index: int) -> bool:
        return self.total.reads(2 + index)


class NonlinearTerm(Term):
    """What stands for one nonlinear term of the system.

    Attributes:
        position: That of the term in the system's split.
        reads: The halves of the state that it depends on: `"q"`, `"p"` or `"qp"`.
    """

    position: int = eqx.field(static=True)
    reads: str = eqx.field(static=True)

    def reprojected(self, frame: Frame, split: Split) -> "NonlinearTerm":
        """Return the same approximation of the full energy `split` in another frame."""
        return self


class ExactTerm(NonlinearTerm):
    """A term that is evaluated on the lifted state, at the cost of the full model.

    Attributes:
        rows: How many rows it offers for sampling. At first only a local term has any.
    """

    total: Graph
    rows: int = eqx.field(static=True)

    @staticmethod
    def of(split: Split, position: int) -> "ExactTerm":
        term = split.terms[position]
        rows = 0 if term.local is None else len(term.local.index)
        return ExactTerm(position, term.reads, term.total, rows)

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        return [LiftedPart(self.total, self.reads)]

    def reads_operand(self, index: int) -> bool:
        return self.total.reads(2 + index)

    @property
    def points(self) -> int:
        return self.rows


class DeferredTerm(NonlinearTerm):
    """The exact energy of an interpolated term. It is computed only if someone asks for it."""

    conservative: ClassVar[bool] = False
    exact: ExactTerm

    @staticmethod
    def of(exact: ExactTerm) -> "DeferredTerm":
        return DeferredTerm(exact.position, exact.reads, exact)

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        return []

    def reads_operand(self, index: int) -> bool:
        return False

    def for_energy(self) -> tuple[Term, ...]:
        return (self.exact,)


class RowTerm(NonlinearTerm):
    """A local term on some of its `rows`, whose inputs are `maps @ z + offsets`."""

    density: Density
    rows: Int[Array, " points"]
    offsets: Float[Array, "points width"]
    maps: Float[Array, "points width dim"]

    @staticmethod
    def of(frame: Frame, split: Split, position: int, rows: Any) -> "RowTerm":
        term, rows = local_term(split, position), np.asarray(rows)
        if split.terms[position].elements is None or is_transforming():
            maps = frame.row_maps(term, np.asarray(term.index)[rows])
        else:
            maps = on_device(
                frame.row_reader(split.terms[position], np.asarray(frame.columns))(rows)
            )
        kept, reads = jax.device_put(rows.astype(np.int32)), split.terms[position].reads
        return RowTerm(position, reads, term.density.select(rows), kept, *maps)

    def weighted(self, frame: Frame, split: Split, weights: Array) -> NonlinearTerm:
        """Return the sum over these rows, with a weight for each."""
        if (sums := split.terms[self.position].sums) is not None:
            sampled = SampledSums(**self.row_fields, weights=weights, outer=sums.outer)
            return sampled if frame.symplectic else ExactTerm.of(split, self.position)
        if frame.symplectic:
            return SampledTerm(**self.row_fields, weights=weights)
        term = local_term(split, self.position)
        tests = weights[:, None, None] * frame.row_maps(term, self.index(split), frame.tests).maps
        return PetrovSampledTerm(**self.row_fields, weights=weights, tests=tests)

    def index(self, split: Split) -> Any:
        """Return where the inputs of its rows lie."""
        index = local_term(split, self.position).index
        return index[self.rows] if is_transforming() else np.asarray(index)[np.asarray(self.rows)]

    @property
    def row_fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(RowTerm)}

    def inner(self, operands: Leaves, weights: Array | None) -> InnerEnergy:
        return _RowEnergy(self.offsets.size, self.density.bind(operands), weights, self.points)

    def part(self, operands: Leaves, weights: Array | None, tests: Array) -> NonlinearPart:
        inner = self.inner(operands, weights)
        # The same input of all rows lies together, so that a density reads it as one vector.
        maps, tests = (x.swapaxes(0, 1).reshape(inner.size, -1) for x in (self.maps, tests))
        return NonlinearPart(inner, maps, self.offsets.T.ravel(), tests, self.reads)

    def reads_operand(self, index: int) -> bool:
        return self.density.parameters.reads(index)

    def restrict(self, matrix: Array, shift: Array) -> Term:
        return dataclasses.replace(
            self, maps=self.maps @ matrix, offsets=self.offsets + self.maps @ shift
        )

    @property
    def points(self) -> int:
        return len(self.rows)


class SampledTerm(RowTerm):
    """`Σᵢ weightsᵢ φᵢ(mapsᵢ z + offsetsᵢ)`: a quadrature rule for a local term."""

    weights: Float[Array, " points"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        return [self.part(operands, self.weights, self.weights[:, None, None] * self.maps)]

    def on_host(self, operands: Leaves) -> HostEnergy | None:
        if type(self) is not SampledTerm:
            return None
        arrays = (np.asarray(x, float) for x in (self.maps, self.offsets, self.weights))
        return HostRows(CompiledDensity.of(self.density, operands), *arrays)

    def reprojected(self, frame: Frame, split: Split) -> NonlinearTerm:
        term = local_term(split, self.position)
        maps = frame.row_maps(term, self.index(split))
        return RowTerm(**self.row_fields | maps._asdict()).weighted(frame, split, self.weights)


class SampledSums(SampledTerm):
    """An `outer` function of a few such sums. The density takes their multipliers first."""

    outer: Outer

    def inner(self, operands: Leaves, weights: Array | None) -> InnerEnergy:
        return _SumsEnergy(self.offsets.size, self, operands)

    def reads_operand(self, index: int) -> bool:
        return self.density.parameters.reads(1 + index) or self.outer.function.reads(1 + index)


class PetrovSampledTerm(SampledTerm):
    """The same in a frame that is not symplectic, where `Σᵢ ∇φᵢ · testsᵢ` drives."""

    tests: Float[Array, "points width dim"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        return [self.part(operands, self.weights, self.tests)]


class InterpolatedTerm(RowTerm):
    """`Σᵢ ∇φᵢ · testsᵢ` stands for the gradient of a local term. It has no energy of its own."""

    conservative: ClassVar[bool] = False
    tests: Float[Array, "points width dim"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        return [self.part(operands, None, self.tests)]

    def for_energy(self) -> tuple[Term, ...]:
        return ()


class _RowEnergy(InnerEnergy):
    density: BoundDensity
    weights: Array | None
    points: int = eqx.field(static=True)

    def energy(self, y: Array) -> Array | float:
        if self.weights is None:
            return 0.0
        return self.weights @ self.density(y.reshape(-1, self.points).T)

    def gradient(self, y: Array) -> Array:
        return self.density.gradients(y.reshape(-1, self.points).T).T.ravel()


class _SumsEnergy(InnerEnergy):
    term: SampledSums
    operands: Leaves

    def _sums(self, y: Array) -> tuple[Array, Array]:
        term, inputs = self.term, y.reshape(-1, self.term.points).T
        return inputs, term.outer.sums(term.density, inputs, term.weights, self.operands)

    def energy(self, y: Array) -> Array:
        return self.term.outer(self._sums(y)[1], self.operands)

    def gradient(self, y: Array) -> Array:
        inputs, sums = self._sums(y)
        multipliers = jax.grad(self.term.outer)(sums, self.operands)
        return self.term.density.bind([multipliers, *self.operands]).gradients(inputs).T.ravel()


def local_term(split: Split, position: int) -> LocalTerm:
    """Return the rows of a term of the full energy, which must have some."""
    term = split.terms[position].rows
    assert term is not None
    return term
