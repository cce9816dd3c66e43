"""The family of equations that is fitted, in scaled coordinates `z = (a, b)`.

    ȧ = ∂H/∂b,    M ḃ + D ȧ + ∂H/∂a = B u,    H = Σⱼ weightⱼ(args) ½ ξᵀ Cⱼ ξ.

`M`, `D` and each `Cⱼ` are positive definite, so `H` is bounded below and only loads add to it.
"""

import dataclasses
import enum
import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from symjax.learning.models.semidefinite import Cone, Inequalities
from symjax.learning.models.squares import SumOfSquares
from symjax.reduction.model.polynomial import places


class Inertia(enum.Enum):
    """How the kinetic energy is found."""

    KNOWN = "`b` is the velocity, and the mass is the identity"
    FROM_VELOCITIES = "`b` is the velocity, and `M` is learned"
    FROM_MOMENTA = "`b` is the momentum, and its part of `H` is learned"


@dataclasses.dataclass(frozen=True)
class Form:
    """The choices that the validation data decide.

    Attributes:
        nonlinear: The energy has the degree 4 in so many of the leading modes.
        anchored: Whether it is least at `z = 0`.
        separable: Whether it is a potential plus a quadratic kinetic energy.
        degree: That of its dependence on each parameter.
    """

    nonlinear: int = 0
    anchored: bool = True
    separable: bool = True
    damped: bool = False
    degree: int = 1

    def unknowns(self, inertia: Inertia, half_dim: int, pieces: int) -> int:
        """Return how many there are, without the loads."""
        orders = [x.shape[1] for x in _factors(self, inertia, half_dim)] * pieces
        orders += [half_dim] * (self.damped + (inertia is Inertia.FROM_VELOCITIES))
        return sum(order * (order + 1) // 2 for order in orders)

    def __str__(self) -> str:
        traits = [f"quartic in {2 * self.nonlinear} coordinates" if self.nonlinear else "quadratic"]
        flags = {
            "not separable": not self.separable,
            "off centre": not self.anchored,
            "damped": self.damped,
        }
        return ", ".join(traits + [name for name, flag in flags.items() if flag])


class Points(NamedTuple):
    """States, their rates, the inputs, and the weights of the energy's pieces; one point a row."""

    states: np.ndarray
    rates: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray


class Operators(NamedTuple):
    """The unknowns, unpacked. `energies` has a `C` for each of the ansatz's `pieces`."""

    energies: list[np.ndarray]
    inverse_mass: np.ndarray
    damping: np.ndarray
    loads: np.ndarray


class Ansatz:
    """Where each unknown lies in one vector, and the equations' residual with its derivatives.

    Attributes:
        pieces: Each sum of squares, with the position of its weight.
        cones: Those of the pieces, then of any mass and any damping, and last any bound.
        plain: The unknowns from which a fit starts, with no loads.
        typical_damping: The regularisation draws the damping to this, in units of the motion's main
            frequency.
        blur: It draws the energy to one in which the data are a thermal state: stiff where they
            hardly move. Blurring them by this share of a step keeps its frequencies near what the
            samples can show.
        mass_weight: It draws the mass to the identity this many times as hard, since data show
            little of it.
        linear_weight: It hardly draws a linear model's stiffness or damping, so that a mode may be
            free or undamped.
        fastest_growth: On the data, a disturbance may grow by at most so many e-folds from one
            sample to the next.
        bounded_modes, bounded_entries: That is imposed in the leading modes, on Hessians with about
            so many entries in all.
    """

    typical_damping: float = 0.1
    blur: float = 0.5
    mass_weight: float = 100.0
    linear_weight: float = 1e-7
    fastest_growth: float = 0.4
    bounded_modes: int = 8
    bounded_entries: int = 800

    def __init__(self, form: Form, inertia: Inertia, data: Points, dt: float) -> None:
        self.form, self.inertia = form, inertia
        self.half_dim, self.inputs = data.states.shape[1] // 2, data.inputs.shape[1]
        sizes = np.sqrt(np.mean(data.states**2, axis=0) + (self.blur * dt) ** 2)
        sums = [SumOfSquares(factors, sizes) for factors in _factors(form, inertia, self.half_dim)]
        self.pieces = list(itertools.product(sums, range(data.weights.shape[1])))
        self.cones: list[Cone] = []
        for squares, _ in self.pieces:
            moments = squares.moments(data.states, self.blur * dt)
            if squares.second.min() > self.half_dim:
                # A kinetic energy is drawn to that of unit masses.
                self._cone(np.diag(squares.scales**-2.0))
            else:
                self._cone(moments, self.linear_weight if squares.linear else 1.0)
        identity = np.eye(self.half_dim)
        self.mass = (
            self._cone(identity, self.mass_weight) if inertia is Inertia.FROM_VELOCITIES else None
        )
        self.damping = (
            self._cone(identity, 1.0 if form.nonlinear else self.linear_weight)
            if form.damped
            else None
        )
        self.loads = slice(self.cones[-1].entries.stop, None)
        self.size = self.loads.start + self.half_dim * self.inputs
        centres = [np.linalg.inv(x.moments)[np.triu_indices(len(x.moments))] for x in self.cones]
        self.plain = np.concatenate([*centres, np.zeros(self.half_dim * self.inputs)])
        if form.nonlinear and form.separable:
            self.cones.append(bound := self._growth_bound(data, dt))
            least = np.linalg.eigvalsh(bound.change(self.plain)).min()
            self.plain[bound.entries] /= max(1, -2 * least)

    def _growth_bound(self, data: Points, dt: float) -> Inequalities:
        """Keep the potential from curving down, on the data, faster than their samples could show.

        Such a model is so unstable that its states can follow any data, and a fit would exploit it.
        """
        squares, k = self.pieces[0][0], min(self.half_dim, self.bounded_modes)
        rows = _spread_out(
            np.hstack([data.states[:, :k], data.weights]), min(30, self.bounded_entries // k**2)
        )
        hessians = squares.hessians(data.states[rows], k) * (dt / self.fastest_growth) ** 2
        directions = np.concatenate([hessians * x[:, None, None] for x in data.weights[rows].T])
        return Inequalities(0, 0 * directions[0], 1 / len(rows), directions)

    def _cone(self, moments: np.ndarray, weight: float = 1.0) -> Cone:
        self.cones.append(Cone(self.cones[-1].entries.stop if self.cones else 0, moments, weight))
        return self.cones[-1]

    def matrices(self, unknowns: np.ndarray) -> Operators:
        identity = np.eye(self.half_dim)
        return Operators(
            [cone.matrix(unknowns) for cone in self.cones[: len(self.pieces)]],
            identity if self.mass is None else np.linalg.inv(self.mass.matrix(unknowns)),
            self.typical_damping * self.damping.matrix(unknowns) if self.damping else 0 * identity,
            unknowns[self.loads].reshape(self.half_dim, self.inputs),
        )

    def residual(self, model: Operators, at: Points) -> np.ndarray:
        k, gradient = self.half_dim, np.zeros_like(at.states)
        for (squares, weight), matrix in zip(self.pieces, model.energies, strict=True):
            gradient += at.weights[:, weight, None] * squares.gradient(matrix, at.states)
        velocity = gradient[:, k:] if self.inertia is Inertia.FROM_MOMENTA else at.states[:, k:]
        force = gradient[:, :k] + at.rates[:, :k] @ model.damping - at.inputs @ model.loads.T
        return at.rates + np.hstack([-velocity, force @ model.inverse_mass])

    def jacobians(self, model: Operators, at: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual's in the state at each point, and its one in the rates."""
        k, (count, dim) = self.half_dim, at.states.shape
        hessian = np.zeros((count, dim, dim))
        for (squares, weight), matrix in zip(self.pieces, model.energies, strict=True):
            hessian += at.weights[:, weight, None, None] * squares.hessian(matrix, at.states)
        if self.inertia is not Inertia.FROM_MOMENTA:
            hessian[:, k:, k:] = np.eye(k)
        in_state = np.concatenate([-hessian[:, k:], model.inverse_mass @ hessian[:, :k]], axis=1)
        in_rates = np.eye(dim)
        in_rates[k:, :k] = model.inverse_mass @ model.damping
        return in_state, in_rates

    def features(
        self, at: Points, row: int, accelerations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `coefficients` in one equation, and its derivatives in them at each point.

        An equation for `ḃ` is taken before it is divided by the mass.
        """
        k, found, start = self.half_dim, [], 0
        for squares, weight in self.pieces:
            which, gradients = squares.monomial_gradients(at.states, (row + k) % (2 * k))
            found.append(
                (start + which, gradients * at.weights[:, [weight]] * (-1 if row < k else 1))
            )
            start += squares.coefficients.shape[0]
        if row >= k:
            in_row = places(k - 1)[row - k]
            for cone, vectors in (
                (self.mass, accelerations),
                (self.damping, self.typical_damping * at.rates[:, :k]),
            ):
                if cone is not None:
                    found.append((start + in_row, vectors))
                    start += k * (k + 1) // 2
            found.append((start + (row - k) * self.inputs + np.arange(self.inputs), -at.inputs))
        columns, values = zip(*found, strict=True)
        return np.concatenate(columns), np.hstack(values)

    @functools.cached_property
    def coefficients(self) -> sp.csr_array:
        """What takes the unknowns to the fewer numbers that the equations depend on."""
        blocks = [squares.coefficients for squares, _ in self.pieces]
        rest = self.size - self.cones[len(blocks) - 1].entries.stop
        return sp.block_diag([*blocks, sp.eye_array(rest)], format="csr")


def _factors(form: Form, inertia: Inertia, k: int) -> list[np.ndarray]:
    """Return the entries of `ξ` for each sum of squares, as pairs of places in `(1, a, b)`."""

    def entries(linear: list[int], nonlinear: list[int], anchored: bool) -> np.ndarray:
        products = itertools.combinations_with_replacement(nonlinear, 2)
        return np.array([(0, i) for i in [0] * (not anchored) + linear] + list(products)).T

    a, b, r = list(range(1, k + 1)), list(range(k + 1, 2 * k + 1)), form.nonlinear
    if not form.separable:
        return [entries(a + b, a[:r] + b[:r], form.anchored)]
    kinetic = [entries(b, [], True)] if inertia is Inertia.FROM_MOMENTA else []
    return [entries(a, a[:r], form.anchored), *kinetic]


def _spread_out(points: np.ndarray, count: int) -> list[int]:
    """Return rows of which each is the farthest from those before."""
    points = points / (points.std(axis=0) + 1e-12)
    distances, rows = np.sum((points - points.mean(axis=0)) ** 2, axis=1), []
    for _ in range(count):
        rows.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.sum((points - points[rows[-1]]) ** 2, axis=1))
    return rows
