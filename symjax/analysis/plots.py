"""Plots of bases, runs and reports. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.

Example:
    >>> basis = sj.cotangent_lift(np.random.default_rng(0).normal(size=(30, 20)), dim=6)
    >>> sj.plots.singular_values(basis).get_yscale()
    'log'
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symjax.analysis.backbone import Backbone
from symjax.analysis.drawing import draw_branch, draw_solid
from symjax.analysis.report import Report
from symjax.analysis.response import Response
from symjax.bases.basis import Basis
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import RowTerm
from symjax.solids.solid import Solid

__all__ = [
    "backbone",
    "deformed",
    "energy",
    "error_against_dim",
    "error_over_time",
    "frequency_response",
    "history",
    "sampled_points",
    "side_by_side",
    "singular_values",
]


def singular_values(*bases: Basis | ReducedSystem, ax: Any = None) -> Any:
    """Plot the singular values that each basis was fitted with, relative to its first."""
    ax = _axes(ax, "mode", "singular value / first", counted=True)
    for basis in map(_basis, bases):
        if basis.singular_values is None:
            raise ValueError(f"The {basis.method} basis has no singular values to plot.")
        values = np.asarray(basis.singular_values)
        ax.semilogy(np.arange(1, len(values) + 1), values / values[0], ".-", label=basis.method)
    ax.legend()
    return ax


def error_over_time(*reports: Report, ax: Any = None) -> Any:
    """Plot the error, in its norm, for each report of `compare`."""
    ax = _axes(ax, "time", "relative error")
    for report in reports:
        ax.semilogy(report.ts, report.errors, label=f"{report.basis}, dim {report.dim}")
    ax.legend()
    return ax


def energy(*runs: Report | Trajectory, ax: Any = None) -> Any:
    """Plot the change of the energy: the true one for a report, and a trajectory's own."""
    curves = {}
    for run in runs:
        if isinstance(run, Report):
            if not np.isnan(run.full_energies).all():
                curves["full"] = run.ts, run.full_energies
            label, curve = f"{run.basis}, dim {run.dim}", (run.ts, run.reduced_energies)
        else:
            label = "full" if run.basis is None else f"{run.basis.method}, dim {run.basis.dim}"
            curve = np.asarray(_single(run).ts), np.asarray(run.energy)
        curves[f"{label} ({len(curves) + 1})" if label in curves else label] = curve
    relative = all(values[0] for _, values in curves.values())
    ax = _axes(ax, "time", "relative change of energy" if relative else "change of energy")
    for label, (ts, values) in curves.items():
        ax.plot(ts, (values - values[0]) / (abs(values[0]) if relative else 1), label=label)
    ax.legend()
    return ax


def side_by_side(full: Trajectory, reduced: Trajectory, grid: Any = None, ax: Any = None) -> Any:
    """Show `q` of a full and a reduced run, and their difference, on three axes.

    `grid` gives the place of each unknown. With one coordinate each, the runs are shown over
    space and time; with two, at the last time. A Poisson system shows its whole state.
    """
    ts = np.asarray(_single(full).ts)
    if ts.shape != _single(reduced).ts.shape or not np.allclose(ts, reduced.ts, 1e-6, 0):
        raise ValueError("The two runs must be saved at the same times.")
    first, second = (np.asarray(x.q if x.canonical else x.xs) for x in (full, reduced))
    places = _places(grid, first.shape[1], "unknowns")
    if ax is None:
        size = {"figsize": (10, 3.2), "layout": "constrained"}
        ax = _pyplot().subplots(1, 3, sharex=True, sharey=True, **size)[1]
    shown = slice(None) if places.ndim == 1 else -1
    first, second = first[shown], second[shown]
    reach = np.nanmax(np.abs(np.nan_to_num(second - first, posinf=0, neginf=0))) or 1
    common = {"vmin": first.min(), "vmax": first.max()}
    panels = {
        "full": (first, common),
        "reduced": (second, common),
        "difference": (second - first, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
    }
    for axes, (title, (values, style)) in zip(ax, panels.items(), strict=True):
        if places.ndim == 1:
            order = np.argsort(places)
            image = axes.pcolormesh(places[order], ts, values[:, order], rasterized=True, **style)
        else:
            image = axes.tripcolor(*places.T, values, shading="gouraud", rasterized=True, **style)
            title += f", t = {ts[-1]:g}"
        axes.set(title=title, xlabel="index" if grid is None else "x")
        axes.figure.colorbar(image, ax=axes)
    ax[0].set_ylabel("time" if places.ndim == 1 else "y")
    return ax


def error_against_dim(
    reports: Sequence[Report] | Mapping[str, Sequence[Report]], ax: Any = None
) -> Any:
    """Plot the error, and dashed the projection error, of reports or of named lists of them."""
    ax = _axes(ax, "dim", "relative error", counted=True)
    for name, group in (reports if isinstance(reports, Mapping) else {"model": reports}).items():
        ordered = sorted(group, key=lambda report: report.dim)
        dims = [report.dim for report in ordered]
        (line,) = ax.semilogy(dims, [report.error for report in ordered], "o-", label=name)
        projected = [report.projection_error for report in ordered]
        ax.semilogy(dims, projected, "--", color=line.get_color(), label=f"{name}, projection")
    ax.legend()
    return ax


def sampled_points(rom: ReducedSystem, grid: Any = None, term: int = 0, ax: Any = None) -> Any:
    """Plot the rows that are kept of one sampled term, with their weights.

    `grid` gives one or two coordinates for each row of that term.
    """
    terms = rom.hamiltonian.of_kind(RowTerm)
    if not 0 <= term < len(terms):
        raise ValueError(f"The model has {len(terms)} sampled terms, so no term {term}.")
    sampled = terms[term]
    rows = np.asarray(sampled.rows)
    weights = np.asarray(getattr(sampled, "weights", np.ones(len(rows))))
    count = rows.max() + 1 if grid is None else max(len(grid), rows.max() + 1)
    if rom.system is not None and (local := rom.system.split.terms[sampled.position].local):
        count = len(local.index)
    places = _places(grid, count, "rows of the term")
    if places.ndim == 1:
        ax = _axes(ax, "row" if grid is None else "x", "weight")
        ax.stem(places[rows], weights, markerfmt=".", basefmt=" ")
        ax.plot([places.min(), places.max()], [0, 0], color="0.6")
    else:
        ax = _axes(ax, "x", "y")
        ax.plot(*places.T, ",", color="0.7", zorder=0, rasterized=True)
        ax.scatter(*places[rows].T, s=4 + 60 * weights / weights.max())
        ax.set_aspect("equal")
    ax.set_title(f"{len(rows)} points")
    return ax


def history(*optimised: Basis | ReducedSystem, ax: Any = None) -> Any:
    """Plot the error at each step of `nlp_psd` or `tune`, given what they returned."""
    ax = _axes(ax, "step", "relative error", counted=True)
    for basis in map(_basis, optimised):
        if not hasattr(basis, "history"):
            raise ValueError(f"The {basis.method} basis has no history: nlp_psd and tune give one.")
        ax.semilogy(np.asarray(basis.history), label=f"{basis.method}, dim {basis.dim}")
    ax.legend()
    return ax


def deformed(body: Solid, q: Any, *, scale: float = 1.0, values: Any = None, ax: Any = None) -> Any:
    """Draw a solid at the positions or the state `q`, such as `run.q[-1]` or a mode shape.

    Args:
        scale: Magnifies the displacements.
        values: A number for each node to colour by; by default the size of its displacement.
        ax: For a body in space, axes with `projection="3d"`.
    """
    if not isinstance(body, Solid) or hasattr(q, "observe") or np.ndim(q) != 1:
        raise TypeError("deformed takes a solid and one state of it, such as run.q[-1].")
    mesh, moves = body.geometry.mesh, np.asarray(body.displacements(q))
    colours = np.linalg.norm(moves, axis=1) if values is None else np.asarray(values)
    if colours.shape != (len(moves),):
        raise ValueError(f"values has shape {colours.shape}, but there are {len(moves)} nodes.")
    if ax is None:
        figure = _pyplot().figure(figsize=(6, 4), layout="constrained")
        ax = figure.add_subplot(projection="3d" if mesh.dim == 3 else None)
    if (ax.name == "3d") != (mesh.dim == 3):
        raise ValueError('ax must have projection="3d" for a body in space, and only then.')
    surface = draw_solid(ax, mesh, mesh.points + scale * moves, colours)
    label = "displacement" if values is None else ""
    ax.figure.colorbar(surface, ax=ax, shrink=0.6, pad=0.1, label=label)
    return ax


def backbone(*curves: Backbone, ax: Any = None) -> Any:
    """Plot frequency against energy, dashed where the motion is unstable."""
    ax = _axes(ax, "energy", "frequency")
    ax.set_xscale("log")
    for number, curve in enumerate(curves):
        draw_branch(ax, curve.energies, curve.frequencies, curve.stable, f"C{number}")
    return ax


def frequency_response(*responses: Any, output: int | None = None, ax: Any = None) -> Any:
    """Plot the amplitude of an output, by default the largest, dashed where it is unstable."""
    ax = _axes(ax, "frequency", "amplitude")
    for number, response in enumerate(responses):
        if not isinstance(response, Response):
            raise TypeError("This plots what symjax.frequency_response returns. Call that first.")
        shown = response.amplitudes.max(axis=0).argmax() if output is None else output
        for branch in np.unique(response.branches):
            rows = response.branches == branch
            curve = response.frequencies[rows], response.amplitudes[rows, shown]
            draw_branch(ax, *curve, response.stable[rows], f"C{number}")
    if responses and all(each.transfer is not None for each in responses):
        ax.set_yscale("log")
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Install it, or run pip install ".[plot]" in the clone.'
        ) from error
    return pyplot


def _axes(ax: Any, xlabel: str, ylabel: str, counted: bool = False) -> Any:
    ax = _pyplot().subplots(figsize=(5.5, 3.5), layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if counted:
        ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def _basis(model: Basis | ReducedSystem) -> Basis:
    return model.basis if isinstance(model, ReducedSystem) else model


def _single(run: Trajectory) -> Trajectory:
    if run.ts.ndim != 1:
        raise ValueError("This is a batch of runs. Plot one that was simulated alone.")
    return run


def _places(grid: Any, count: int, what: str) -> np.ndarray:
    places = np.arange(count) if grid is None else np.asarray(grid)
    if places.shape not in ((count,), (count, 2)):
        raise ValueError(
            f"grid has shape {places.shape}, but must give one or two coordinates for each of "
            f"the {count} {what}."
        )
    return places
