"""Checking what was read from an energy against the function itself, at a few states."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import Split
from symjax.terms.verification.scales import Scales, sweep

Arguments = Sequence[np.ndarray]

# A sweep costs about 30 gradients. Past this many zero parameters, the first ones share a sweep.
MAX_SWEPT_PARAMETERS = 3
# Where forces cancel, what is left is rounding: this many ε of the force at the state's scale.
FORCE_ULPS = 100


class Value(NamedTuple):
    """A sum at one state: its value, the sum of its summands' sizes, and its gradient."""

    total: Any
    size: Any
    q: Any
    p: Any


class Values(NamedTuple):
    """The user's function, its graph, and the two parts of its split, at one state."""

    reference: Value
    energy: Value
    quadratic: Value
    nonlinear: Value


class Verdict(NamedTuple):
    """Whether the split holds, and which of the claims of `Analysis` the function bears out."""

    split: bool
    separable: bool = False
    quadratic_kinetic: bool = False
    lumped: bool = False


def generic_args(args: Sequence[Any], seed: int = 0, spread: float = 0.1) -> list[np.ndarray]:
    """Return parameters near `args` at which no term vanishes by accident."""
    rng = np.random.default_rng(seed)

    def shifted(value: np.ndarray) -> np.ndarray:
        if value.dtype.kind not in "fc":
            return value
        shift = spread * rng.uniform(0.5, 1, value.shape)
        return np.asarray(value * (1 + shift) if value.any() else shift, value.dtype)

    return [shifted(np.asarray(value)) for value in args]


def agrees(
    reference: Graph,
    energy: Graph,
    split: Split,
    q: np.ndarray,
    p: np.ndarray,
    args: Sequence[np.ndarray],
) -> bool:
    """Return whether `energy` and `split` reproduce the value and gradient of `reference`.

    `q`, `p` and each of `args` hold one case a line. What is NaN in the reference is passed over,
    and so is a case in which it overflows.
    """
    check = _Check(reference, energy, split)
    cases = (check.at(q[i], p[i], [x[i] for x in args]) for i in range(len(q)))
    return all(map(check.reproduces, cases))


@np.errstate(all="ignore")
def verify(
    reference: Graph,
    energy: Graph,
    split: Split,
    sizes: tuple[int, int],
    args: Sequence[Array],
    *,
    large_states: bool = True,
) -> Verdict:
    """Test a split, and what it implies, at each scale on which the function is nonlinear.

    Args:
        reference: The user's function of `q`, `p` and `args`.
        energy: The same, as it was read.
        split: The same, as terms.
        sizes: The lengths of `q` and `p`.
        args: The default parameters.
        large_states: Whether scales above 1 may be sought. A loop may never end there.
    """
    reference, energy, split, args = _with_stand_ins((reference, energy, split, list(args)))
    check = _Check(reference, energy, split)
    probes = _Probes(check, sizes, [np.asarray(x) for x in args], large_states)
    verdicts = [_judge_at(probes, q, p) for q, p in probes.scales]
    return Verdict(*map(all, zip(*verdicts, strict=True)))


def _judge_at(probes: "_Probes", q_scale: float, p_scale: float) -> Verdict:
    check, args = probes.check, probes.parameters(0)
    q, p = (0.5 * x for x in probes.state(probes.shape, q_scale, p_scale))
    here, rest, doubled = (check.at(factor * q, factor * p, args) for factor in (1, 0, 2))
    forces = (_largest(doubled.reference.q), _largest(doubled.reference.p))
    others = (check.at(*case) for case in probes.cases(q_scale, p_scale))
    # At rest a gradient may be all rounding, so there it only has to be finite.
    defined = [_is_finite(value) for value in rest]
    derivatives = zip(*((x.quadratic.q, x.quadratic.p) for x in (here, rest, doubled)), strict=True)
    if not (
        all(check.close(2 * a, b + c, b) for a, b, c in derivatives)
        and (all(defined) or not defined[0])
        and all(check.reproduces(x, forces) for x in itertools.chain([here, doubled], others))
    ):
        return Verdict(False)

    uniform = np.full_like(p, p_scale)
    base = here.reference
    other_p, other_q = check.reference(q, uniform, args), check.reference(2 * q, p, args)
    separable = check.close(other_p.q, base.q) and check.close(other_q.p, base.p)
    # The mass must be positive at the defaults, whatever it may be elsewhere.
    zero, single, double, even = (
        check.reference(q, x, probes.defaults).p for x in (0 * p, p, 2 * p, uniform)
    )
    quadratic = (
        separable
        and check.close(2 * single, zero + double, zero)
        and check.close(2 * base.p, rest.reference.p + doubled.reference.p, rest.reference.p)
    )
    inverse_mass = (even - zero) / p_scale
    positive = bool((inverse_mass > 0).all() and np.isfinite(inverse_mass).all())
    lumped = quadratic and positive and check.close(zero + inverse_mass * p, single)
    return Verdict(True, separable, quadratic, lumped)


class _Check:
    """Evaluates the function and its readings, all by one compiled program, and compares them."""

    def __init__(self, reference: Graph, energy: Graph, split: Split) -> None:
        # A subclass may hold the user's function, which compiled code must not keep alive.
        self.functions = Graph(reference.program, reference.arrays), energy, split
        computed = {node.dtype for node in energy.program.nodes if node.operands}
        floats = [
            jnp.finfo(x) for x in {float_dtype(), *computed} if jnp.issubdtype(x, jnp.inexact)
        ]
        self.eps = max(float(x.eps) for x in floats)
        # Beyond these, the product of two values overflows or is flushed to zero.
        self.huge = min(float(x.max) for x in floats) ** 0.5
        self.tiny = float(jnp.finfo(float_dtype()).tiny) / self.eps

    def at(self, q: np.ndarray, p: np.ndarray, args: Arguments) -> Values:
        return Values(*(self.value(which, q, p, args) for which in range(len(Values._fields))))

    def reference(self, q: np.ndarray, p: np.ndarray, args: Arguments) -> Value:
        return self.value(0, q, p, args)

    def value(self, which: int, q: np.ndarray, p: np.ndarray, args: Arguments) -> Value:
        value = run_once(_evaluate, np.int32(which), *self.functions, q, p, list(args))
        return Value(*map(np.asarray, value))

    def close(self, found: Any, wanted: Any, *sizes: Any, rounding: float = 0) -> bool:
        """Compare the entries that are finite in both, to √ε of the largest plus `rounding`."""
        known = np.isfinite(found) & np.isfinite(wanted)
        size = max(np.abs(x).max(initial=0, where=known) for x in (wanted, *sizes))
        error = np.abs(found - wanted).max(initial=0, where=known)
        return bool(error <= self.eps**0.5 * size + rounding + self.tiny)

    @np.errstate(all="ignore")
    def reproduces(self, values: Values, forces: tuple[float, float] = (0, 0)) -> bool:
        """Compare both readings with the function, whose gradient is typically `forces`."""
        wanted, energy, quadratic, nonlinear = values
        # What overflows hides the forces next to which the other entries are only rounding.
        if any(np.isinf(x).any() for x in wanted):
            return True
        split = Value(*(np.asarray(a + b) for a, b in zip(quadratic, nonlinear, strict=True)))
        defined = _is_finite(wanted) and max(map(_largest, wanted)) < self.huge
        in_q, in_p = (FORCE_ULPS * self.eps * force for force in forces)
        return all(
            (not defined or _is_finite(found))
            and self.close(found.total, wanted.total, split.size)
            and self.close(found.q, wanted.q, quadratic.q, rounding=in_q)
            and self.close(found.p, wanted.p, quadratic.p, rounding=in_p)
            for found in (energy, split)
        )


class _Probes:
    """The states and parameters at which to compare, in the units of the function itself.

    Attributes:
        shape: A state of size 1 whose multiples lie in the domain of the function.
        scales: Pairs of a size of `q` and a size of `p` at which it is nonlinear.
        units: For each parameter whose default is zero, the sizes at which it matters.
    """

    def __init__(
        self, check: _Check, sizes: tuple[int, int], defaults: Arguments, large_states: bool
    ) -> None:
        self.check, self.sizes, self.defaults = check, sizes, defaults
        self.large_states = large_states
        noise = np.random.default_rng(0).standard_normal((4, sum(sizes)))
        ramp = np.concatenate([np.cumsum(x) for x in np.split(1 + 0.05 * noise[1], sizes[:1])])
        # One of these lies in the domain, whether the energy takes displacements or positions.
        self.shapes = [noise[0], ramp, 0.5 + 0.05 * noise[2]]
        self.shape, self.noise = noise[0], noise[3]
        _, energy, split = check.functions
        self.nonlinear = {half for term in split.terms for half in term.reads}
        zeros = [i for i, x in enumerate(defaults) if x.dtype.kind in "fc" and not x.any()]
        zeros = [slot for slot in zeros if energy.reads(2 + slot)]
        self.units = {slot: [0.0] for slot in zeros}
        self.scales = self.state_scales()
        if zeros:
            alone = 1 - MAX_SWEPT_PARAMETERS
            groups = filter(None, [zeros[:alone], *([slot] for slot in zeros[alone:])])
            found = [(group, self.parameter_scales(group)) for group in groups]
            self.units = {slot: units for group, units in found for slot in group}
            # The terms that these parameters switch on may have lengths of their own.
            self.scales = self.state_scales()

    def state(self, shape: np.ndarray, q_scale: float, p_scale: float) -> list[np.ndarray]:
        q, p = np.split(shape, self.sizes[:1])
        return [np.asarray(q_scale * q, float_dtype()), np.asarray(p_scale * p, float_dtype())]

    def parameters(self, seed: int, units: dict[int, float] | None = None) -> list[np.ndarray]:
        """Return generic parameters, in which those with a default of zero are of size `units`."""
        if units is None:
            units = {slot: each[seed % len(each)] for slot, each in self.units.items()}
        args = generic_args(
            [~x if x.dtype == bool and seed % 2 else x for x in self.defaults], seed
        )
        for slot, unit in units.items():
            # `generic_args` gives such a parameter up to a tenth.
            args[slot] = np.asarray(10 * unit * args[slot], args[slot].dtype)
        return args

    def cases(self, q_scale: float, p_scale: float) -> Iterator[tuple[Any, Any, Arguments]]:
        """Yield states of every shape, well past the scale and well within it, with parameters."""
        for seed, shape in enumerate([*self.shapes, 8 * self.noise], start=1):
            q, p = self.state(shape, q_scale, p_scale)
            yield q, p, self.parameters(seed)
        q, p = self.state(0.05 * self.noise, q_scale, p_scale)
        yield q, p, self.defaults
        # A time matters long after its scale, and a coefficient may have either sign.
        for factor in (8, -1) if self.units else ():
            q, p = self.state(0.5 * self.shape, q_scale, p_scale)
            yield q, p, self.parameters(0, {i: factor * max(x) for i, x in self.units.items()})

    def sweep(self, force: Callable[[float], np.ndarray], may_be_linear: bool) -> Scales:
        rest = force(0.0)
        rest = np.where(np.isfinite(rest), rest, 0)
        return sweep(
            lambda amplitude: force(amplitude) - rest,
            self.check.eps,
            may_be_linear=may_be_linear,
            upwards=self.large_states,
        )

    def gradient(self, q_scale: float, p_scale: float, args: Arguments) -> Value:
        """Return the function at a multiple of `shape`, with NaN throughout outside its domain."""
        q, p = self.state(self.shape, q_scale, p_scale)
        value = self.check.reference(q, p, args)
        return Value(*(x * np.nan for x in value)) if np.isnan(value.total) else value

    def whole_gradient(self, q_scale: float, p_scale: float, factor: float, args: Arguments) -> Any:
        """Return the gradient at `factor` times a state, with both halves in the same units."""
        value = self.gradient(factor * q_scale, factor * p_scale, args)
        return np.concatenate([value.q, value.p * np.float64(p_scale / q_scale)])

    def state_scales(self) -> list[tuple[float, float]]:
        """Sweep `q`, then `p`. A half with no scale of its own gets the energy of the other."""
        args = self.parameters(0)
        for shape in self.shapes:
            self.shape = shape
            of_q = self.sweep(lambda x: self.gradient(x, 0, args).q, "q" not in self.nonlinear)
            if len(of_q.amplitudes) or "q" not in self.nonlinear:
                break
        else:
            self.shape = self.shapes[0]
        q_scale = (of_q.found or [of_q.central()])[0]
        if not self.sizes[1]:
            return [(scale, 1.0) for scale in of_q.found or [q_scale]]
        of_p = self.sweep(lambda x: self.gradient(q_scale, x, args).p, "p" not in self.nonlinear)
        if of_q.found and of_p.found:
            count = max(len(of_q.found), len(of_p.found))
            return [(_nth(of_q.found, i), _nth(of_p.found, i)) for i in range(count)]
        if of_q.found:
            return [(scale, of_p.matching(of_q.work(scale))) for scale in of_q.found]
        # Only a term in both halves, such as `p² q²`, can give `q` a scale now.
        p_scale = (of_p.found or [of_p.matching(of_q.work(q_scale))])[0]
        both = self.sweep(
            lambda x: self.whole_gradient(q_scale, p_scale, x, args), not self.nonlinear
        )
        pairs = [(of_q.matching(of_p.work(scale)), scale) for scale in of_p.found]
        if not pairs or "q" in self.nonlinear:
            pairs += [(factor * q_scale, factor * p_scale) for factor in both.found]
        return pairs or [(q_scale, p_scale)]

    def parameter_scales(self, slots: Sequence[int]) -> list[float]:
        """Sweep parameters whose default is zero, and so says nothing of their units."""

        def force(amplitude: float) -> np.ndarray:
            units = {slot: amplitude * (slot in slots) for slot in self.units}
            return self.whole_gradient(*self.scales[0], 0.5, self.parameters(0, units))

        found = self.sweep(force, may_be_linear=False)
        return found.found or [found.central()]


def _nth(values: Sequence[float], index: int) -> float:
    return values[min(index, len(values) - 1)]


def _is_finite(value: Value) -> bool:
    return all(np.isfinite(x).all() for x in value)


def _largest(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0, where=np.isfinite(array)))


def _evaluate(
    which: Array,
    reference: Graph,
    energy: Graph,
    split: Split,
    q: Array,
    p: Array,
    args: Sequence[Array],
) -> Value:
    """Return field `which` of `Values`. A sweep needs only the first, and no program of its own."""

    def value(function: Callable[..., list[Array]], *rest: Any) -> Value:
        parts, vjp = jax.vjp(lambda q, p: jnp.array(function(q, p, *rest), q.dtype), q, p)
        return Value(parts.sum(), jnp.abs(parts).sum(), *vjp(jnp.ones_like(parts)))

    fields = [
        lambda: value(reference, *args),
        lambda: value(energy, *args),
        lambda: value(split.quadratic, args),
        lambda: value(split.nonlinear, args),
    ]
    return jax.lax.switch(which, fields)


def _with_stand_ins(tree: Any) -> Any:
    """Replace the values that are being traced by numbers, since a split must hold for any."""
    rng, known = np.random.default_rng(0), {}

    def placeholder(leaf: Any) -> Any:
        if is_traced(leaf) and id(leaf) not in known:
            known[id(leaf)] = np.asarray(rng.uniform(0.5, 1, leaf.shape), leaf.dtype)
        return known.get(id(leaf), leaf)

    return jax.tree.map(placeholder, tree)
