"""Projecting polynomial terms exactly, and the default method, which does so where that pays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from symjax.compiling import is_transforming
from symjax.progress import SearchLog
from symjax.reduction.hyper.method import HyperReduction
from symjax.reduction.hyper.quadrature import Quadrature
from symjax.reduction.model.polynomial import PolynomialTerm, product_count
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, NonlinearTerm
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors
from symjax.spelling import either
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import SplitTerm


@dataclasses.dataclass(frozen=True)
class Costs:
    """The multiplications in one force of a term, in each form. `sampled` is a forecast.

    Attributes:
        overhead: The further operations of a sampled force take as long as so many multiplications.
        affordable: A term that cannot be sampled is projected up to so many, so that its cost
            ignores the grid.
        max_entries: A cap on the matrix of a polynomial: 400 MB.
    """

    polynomial: float
    sampled: float
    exact: float
    overhead: ClassVar[int] = 12_000
    affordable: ClassVar[float] = 1e6
    max_entries: ClassVar[float] = 5e7

    @staticmethod
    def of(term: SplitTerm, values: int, size: int) -> "Costs":
        exact = sampled = 2.0 * size * values + _operations(term.total)
        if (local := term.rows) is None:
            sampled = max(exact, Costs.affordable)
        else:
            rows, width = local.index.shape
            each = 2 * width * values + _operations(local.density.function)
            sampled = min(rows, 2.5 * values * width**0.5) * each
        return Costs(product_count(values) ** 2, sampled + Costs.overhead, exact + Costs.overhead)


@dataclasses.dataclass(frozen=True)
class Polynomial(HyperReduction):
    """Project each term that is a polynomial of degree up to 4 exactly, local or not.

    The reduced energy is then `Σ cᵢⱼₖₗ zᵢ zⱼ zₖ zₗ` with its lower degrees, and the coefficients
    are computed once. That needs no snapshots, and its error is rounding. A step costs as `dim⁴`.
    Other terms, and those in which parameters act as fields, are evaluated on the full state.

    Example:
        >>> system, _ = sj.examples.fput_chain(64)
        >>> basis = sj.cotangent_lift(np.random.default_rng(0).normal(size=(5, 128)), dim=4)
        >>> rom = sj.reduce(system, None, basis=basis, hyper=sj.Polynomial())
        >>> np.allclose(rom.energy(np.ones(4)), system.energy(basis.lift(np.ones(4))))
        True
    """

    def fit(self, exact: ReducedSystem, training: Training | None) -> Sequence[NonlinearTerm]:
        return _projected(exact, lambda costs: True)

    def untrained(self, exact: ReducedSystem) -> ReducedSystem:
        return _noting(exact, self.fit(exact, None))

    def for_trials(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        return exact.replacing(self.fit(exact, training))

    def apply(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: Any,
        log: SearchLog,
    ) -> tuple[ReducedSystem, Errors | None]:
        return self.untrained(exact), errors


@dataclasses.dataclass(frozen=True, repr=False)
class Automatic(Quadrature):
    """`hyper="auto"`: for each term, the polynomial or the quadrature, by the cost of a step."""

    def untrained(self, exact: ReducedSystem) -> ReducedSystem:
        return super().untrained(Polynomial().untrained(exact))

    def __repr__(self) -> str:
        return either('hyper="auto"', "--hyper auto")

    def prepared(self, exact: ReducedSystem) -> ReducedSystem:
        terms = _projected(exact, lambda costs: costs.polynomial <= costs.sampled)
        return super().prepared(_noting(exact, terms))

    def unsampled(self, rom: ReducedSystem) -> ReducedSystem:
        return _noting(rom, _projected(rom, lambda costs: costs.polynomial <= costs.exact))


def with_polynomials(exact: ReducedSystem, smaller: ReducedSystem | None) -> ReducedSystem:
    """Project all polynomials, after a `smaller` model of the first modes has had them."""
    known = () if smaller is None else smaller.hamiltonian.of_kind(PolynomialTerm)
    return exact.replacing(_projected(exact, lambda costs: True, known))


def _projected(
    rom: ReducedSystem, pays: Callable[[Costs], bool], smaller: Sequence[PolynomialTerm] = ()
) -> list[NonlinearTerm]:
    """Return polynomials for those exact terms that have one that `pays`."""
    split, frame, found = rom.full_model("Projecting").split, rom.frame, list[NonlinearTerm]()
    if not frame.symplectic or is_transforming():
        return []
    for exact in rom.hamiltonian.of_kind(ExactTerm):
        term = split.terms[exact.position]
        costs = Costs.of(term, int(frame.reaching(term.reads).sum()), rom.n * len(term.reads))
        if costs.polynomial <= Costs.max_entries and pays(costs):
            polynomial = term.polynomial(frame.layout.sizes)
            if polynomial is not None:
                known = next((x for x in smaller if x.position == exact.position), None)
                found.append(PolynomialTerm.of(frame, split, exact.position, polynomial, known))
    return found


def _noting(rom: ReducedSystem, terms: Sequence[NonlinearTerm]) -> ReducedSystem:
    count = "a polynomial term" if len(terms) == 1 else f"{len(terms)} polynomial terms"
    return rom.replacing(terms).noting(f"projected {count} exactly") if terms else rom


def _operations(graph: Graph) -> float:
    """Return roughly how many a gradient takes."""
    return 3.0 * sum(node.size for node in graph.program.nodes if node.operands)
