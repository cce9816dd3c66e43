"""Natural frequencies and mode shapes."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from symjax.analysis.linearisation.choice import linearisation
from symjax.analysis.statics import equilibrium
from symjax.compiling import float_dtype
from symjax.errors import warn
from symjax.reduction.model.reduced_system import ReducedSystem


@dataclasses.dataclass(frozen=True, repr=False)
class Modes:
    """The lowest modes of small, undamped vibration.

    Attributes:
        frequencies: In cycles per unit of time, rising. A rigid motion has 0, and a mode that
            grows as `exp(2π f t)` has `-f`.
        shapes: `(count, n)`, each with `φᵀMφ = 1` and its largest entry positive.

    Example:
        >>> found = sj.modes(sj.structural_system(np.array([[2.0, -1], [-1, 2]])), 1)
        >>> print(found.shapes.round(4))
        [[0.7071 0.7071]]
    """

    frequencies: np.ndarray
    shapes: np.ndarray

    def __repr__(self) -> str:
        return f"Modes with the frequencies {', '.join(f'{x:.7g}' for x in self.frequencies)}"


def modes(model: Any, count: int, *, about: Any = None, args: Any = None) -> Modes:
    """Return the `count` lowest modes of a full or reduced mechanical model, without its damping.

    They solve `K φ = (2π f)² M φ`, where `K` is the Hessian of the potential energy.

    Args:
        model: A mechanical system, or a reduced model of one.
        count: The number of modes.
        about: The full state, or the positions, at which to take the stiffness; by default zero,
            or for a learned model its state of rest. `equilibrium` gives that under a preload.
        args: Parameters in place of the model's defaults.

    Returns:
        `Modes`, with the `frequencies` `f` and the `shapes` `φ`.

    Example:
        >>> pendulum = sj.mechanical_system(lambda q: -4 * jnp.sum(jnp.cos(q)), np.ones(1))
        >>> print(f"{2 * np.pi * sj.modes(pendulum, 1).frequencies[0]:.3f}")
        2.000
    """
    linearised = linearisation(model, args, "modes")
    if not isinstance(count, numbers.Integral) or not 0 < int(count) <= linearised.mode_count:
        raise ValueError(
            f"count must be a whole number from 1 to {linearised.mode_count}, which is how many "
            f"modes this model has, not {count!r}."
        )
    if (
        about is None
        and isinstance(model, ReducedSystem)
        and model.provenance.learned
        and not model.is_linear
    ):
        about = equilibrium(model, args=args)
    squares, shapes = linearised.modes(linearised.enter(about), int(count))
    if (squares < 0).any():
        warn(
            f"The state is unstable in {(squares < 0).sum()} of these modes, whose frequencies are "
            "given as negative. For vibrations, pass a stable equilibrium as about=."
        )
    # Of entries that are equal but for rounding, the first decides.
    sizes = np.abs(shapes)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=1, keepdims=True), axis=1)
    shapes = shapes * np.sign(shapes[np.arange(len(shapes)), leading])[:, None]
    frequencies = np.sign(squares) * np.sqrt(np.abs(squares)) / (2 * np.pi)
    return Modes(frequencies.astype(float_dtype()), shapes.astype(float_dtype()))
