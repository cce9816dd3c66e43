"""The result of comparing a reduced model with its full model."""

import dataclasses
import html
import math
from typing import Any

import numpy as np

# From these relative errors on, a model is called rough and poor.
ROUGH, POOR = 0.02, 0.1


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """How a reduced model did on one run. Errors are relative, over all saved steps.

    What a recording cannot tell, such as its energy, is NaN.

    Attributes:
        error: In the `norm`; infinite if the reduced run failed.
        norm: `"state"`, for the Frobenius norm of the states; `"q"`; `"energy"`; or `"sensors"`.
        q_error: Of `q` alone; `None` for a Poisson system.
        p_error: Of `p` alone; `None` for a Poisson system, or if it was not recorded.
        energy_norm_error: In the norm of a quadratic, non-negative energy; else `None`.
        projection_error: Of projecting the full run with the basis, with no reduced dynamics.
        energy_drift: The largest change of the true energy along the reduced run. Where the
            energy is not conserved, the largest difference from the full run's instead. Against
            a recording, the range of the model's own energy, if that is conserved.
        initial_energy_error: What projecting `x0` does to the energy.
        symplectic_defect: How far the basis is from symplectic; `None` for a Poisson system.
        speedup: `full_time / reduced_time`; NaN, as `full_time` is, if the full run was given.
        full_time: Seconds for the full run, without compilation; so too `reduced_time`.
        full_compile_time: Seconds, or zero if compiled before; so too `reduced_compile_time`.
        failure: Why the reduced run failed, or `None`.
        left_at: When the reduced run began to extrapolate, as in `Trajectory`.
        step_error: What `dt` adds to `q` in both runs, by a reduced run with half of it; or `None`.
        ts: The saved times.
        errors: `error` at each, relative to the root-mean-square state.
        full_energies: The true energy at each; so too `reduced_energies`.

    Example:
        >>> pair = sj.structural_system(np.eye(2))
        >>> rom = sj.reduce(pair, None, basis=np.eye(4)[:, [0, 2]])
        >>> report = sj.compare(pair, rom, [1, 0, 0, 0], dt=0.1, t_end=1.0)
        >>> print(report.dim, report.error < 1e-12, report.poor)
        2 True False
    """

    error: float
    q_error: float | None
    p_error: float | None
    energy_norm_error: float | None
    projection_error: float
    energy_drift: float
    initial_energy_error: float
    symplectic_defect: float | None
    speedup: float
    full_time: float
    reduced_time: float
    full_compile_time: float
    reduced_compile_time: float
    state_size: int
    dim: int
    num_points: int
    basis: str
    failure: str | None
    ts: np.ndarray
    errors: np.ndarray
    full_energies: np.ndarray
    reduced_energies: np.ndarray
    left_at: float | None = None
    norm: str = "state"
    step_error: float | None = None

    @property
    def worst_error(self) -> float:
        """The largest of `error`, `q_error`, `p_error` and `energy_norm_error`.

        Where another norm than the state's was asked for, it is `error` alone.
        """
        if self.norm != "state":
            return self.error
        errors = (self.error, self.q_error, self.p_error, self.energy_norm_error)
        return max(error for error in errors if error is not None)

    @property
    def poor(self) -> bool:
        return not self.worst_error < POOR

    @property
    def verdict(self) -> str:
        """The result, in a sentence or two."""
        if self.failure is not None:
            return f"POOR: the reduced run failed. {self.failure}"
        slow = " It is not faster than the full model." if self.speedup <= 1 else ""
        worst = f"errors reach {100 * self.worst_error:.2g}%"
        if self.worst_error >= 1:
            worst = f"errors reach {self.worst_error:.2g} times the solution"
        if (step := self.step_error or 0) >= ROUGH:
            slow = f" The step changes both runs by about {step:.0%}: use a smaller dt.{slow}"
        if not self.poor and step >= POOR:
            return f"Unresolved: between the two models, {worst}.{slow}"
        if not self.poor:
            return f"{'Rough' if self.worst_error >= ROUGH else 'Good'}: {worst}.{slow}"
        remedy = (
            "The basis holds the motion, but the model strays from it: try a larger dim, or tune."
        )
        if self.projection_error > self.error / 3:
            remedy = "The basis does not hold this motion: train on runs like it, or raise dim."
        return f"POOR: {worst}. {remedy}{slow}"

    def as_dict(self) -> dict[str, Any]:
        """Return the numbers and the verdict in a form that JSON holds; `None` where not finite."""
        plain = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in plain.items()
        }
        return finite | {"poor": self.poor, "verdict": self.verdict}

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([*(f"{name:<{width}}  {value}" for name, value in rows), self.verdict])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'.format
        rows = "".join(f"<tr>{cell(a)}{cell(html.escape(b))}</tr>" for a, b in self._rows())
        return f"<table>{rows}</table><p>{html.escape(self.verdict)}</p>"

    def _rows(self) -> list[tuple[str, str]]:
        numbers = {
            "error" + f' in the norm "{self.norm}"' * (self.norm != "state"): self.error,
            "error of q": self.q_error,
            "error of p": self.p_error,
            "error in the energy norm": self.energy_norm_error,
            "projection error": self.projection_error,
            "error of q from dt": self.step_error,
            "energy drift": self.energy_drift,
            "initial energy error": self.initial_energy_error,
            "symplectic defect": self.symplectic_defect,
        }
        points = f", {self.num_points} points" if self.num_points else ""
        timed = not math.isnan(self.full_time)
        return [
            ("size", f"{self.state_size} -> {self.dim}{points}"),
            ("basis", self.basis),
            *(
                (name, f"{value:.2e}")
                for name, value in numbers.items()
                if value is not None and not math.isnan(value)
            ),
            *([] if self.left_at is None else [("extrapolates from", f"t = {self.left_at:.6g}")]),
            *[("full run", _timing(self.full_time, self.full_compile_time))] * timed,
            ("reduced run", _timing(self.reduced_time, self.reduced_compile_time)),
            *[("speed-up", f"{self.speedup:.1f}x")] * timed,
        ]


def _timing(run: float, compiling: float) -> str:
    return f"{run:.3g} s" + (
        f" (and {compiling:.2g} s to compile)" if compiling else " (compiled before)"
    )
