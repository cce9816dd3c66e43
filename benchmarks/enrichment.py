"""Models that are made with no full run: how soon, and how honest their estimates are."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks.parts import error_of_positions, own_load, part
from benchmarks.processes import in_new_process
from benchmarks.solids import cold_run
from benchmarks.timing import Row, Timing, duration, slower


def program(name: str, material: str, tol: float, output: str) -> tuple[int, float, bool]:
    """Go from the mesh to the motion, as a user does."""
    body = part(name, material)
    scenario = own_load(name, body)
    rom = sj.reduce(body, scenario, tol=tol, norm="q")
    np.save(output, scenario.run(rom).q)
    return rom.dim, rom.estimated_error, rom.provenance.ran_full_model


def _enriched(name: str, material: str, tol: float, expected: Any) -> tuple[Timing, int, str]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "q.npy"))
        made = in_new_process("enrichment", "program", name, material, tol, path)
        true = error_of_positions(part(name, material), np.load(path), expected)
    dim, estimate, ran = made.result
    text = f"error {true:.1e}, estimated {estimate:.1e}" + ", **above `tol`**" * (true > tol)
    return made, dim, text + ", **with a full run**" * ran


def enriched_parts() -> Iterator[Row]:
    for title, name, material, most in (
        ("Arm of 21,144 unknowns", "arm_21k", "StVenantKirchhoff", 0.25),
        ("Pipe", "pipe", "StVenantKirchhoff", 0.25),
        ("Arm of 21,144 unknowns", "arm_21k", "NeoHookean", 0.5),
        ("Pipe", "pipe", "NeoHookean", 0.5),
        ("Rubber rod of 3,753 unknowns", "rod", "NeoHookean", 0.5),
    ):
        full, run = cold_run(name, material)
        made, dim, text = _enriched(name, material, 1e-2, run.q)
        work = f"{title}, `{material}`, `tol=0.01`, against our full run"
        yield slower(work, made, full, f"dim {dim}; {text}", most)


def enriched_strips() -> Iterator[Row]:
    for material in ("StVenantKirchhoff", "NeoHookean"):
        for name, tol, most in (("clamped strip", 1e-3, 30), ("cantilever", 1e-2, 40)):
            body = part(name, material)
            made, dim, text = _enriched(name, material, tol, own_load(name, body).run(body).q)
            work = f"{name.capitalize()}, `{material}`, `tol={tol:g}`: dim"
            yield Row(
                work, str(dim), str(most), dim / most, f"{text}; took {duration(made)}", most=1
            )


def _loads(body: Any, reach: float) -> Iterator[tuple[sj.Scenario, float]]:
    """Yield a pulse, a sine and a step, which statically would move it by about `reach`."""
    period, rest = 1 / sj.modes(body, 1).frequencies[0], np.zeros(body.state_size)
    size, w = reach / np.abs(sj.equilibrium(body, 1.0)).max(), 2 * np.pi / period
    for forcing, tol in (
        (lambda t: size * jnp.sin(w * t) * (t < period / 2), 1e-2),
        (lambda t: size / 3 * jnp.sin(1.3 * w * t), 3e-3),
        (lambda t: size / 2 * jnp.minimum(8 * t / period, 1), 3e-2),
    ):
        times = {"dt": period / 60, "t_end": 3 * period, "integrator": sj.EnergyConserving()}
        yield sj.Scenario(rest, forcing=forcing, **times), tol


def estimates() -> Iterator[Row]:
    ratios, false, ran = [], 0, 0
    for name, share in (
        ("clamped strip", 0.02),
        ("tapered blade", 0.2),
        ("arch", 4e-3),
        ("frame", 0.1),
    ):
        body = part(name)
        for scenario, tol in _loads(body, share * np.ptp(body.points, axis=0).max()):
            rom = sj.reduce(body, scenario, tol=tol, norm="q")
            true = error_of_positions(body, scenario.run(rom).q, scenario.run(body).q)
            ratios.append(rom.estimated_error / true)
            false, ran = false + (true > tol), ran + rom.provenance.ran_full_model
    furthest = max(*ratios, 1 / min(ratios))
    work = f"The estimate over the true error, in {len(ratios)} scenarios on four meshes"
    text = f"{false} above `tol`; {ran} needed a full run"
    yield Row(work, f"{min(ratios):.2f} to {max(ratios):.2f}", "1", furthest, text, most=3)
