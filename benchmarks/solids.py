"""A pipe against CalculiX and its reduced models, and a strip against SciPy."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks import calculix, peers
from benchmarks.parts import PIPE_STEP, PLASTIC, TIP, error_of_positions, history, own_load, part
from benchmarks.processes import in_new_process
from benchmarks.timing import Row, Timing, duration, error, faster, once, timed
from symjax.analysis import compare

UNTRAINED = 0.7


def full_program(name: str, material: str, output: str) -> float:
    """Go from a part's mesh to its motion, and return the time of the steps alone."""
    body = part(name, material)
    made = compare.timed(functools.partial(own_load(name, body).run, body))
    sj.save(output, made.run)
    return made.seconds


@functools.cache
def cold_run(name: str, material: str) -> tuple[Timing, Any]:
    """Return the timing of that in a new process, and the run."""
    part(name, material)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "run.symjax"))
        return in_new_process("solids", "full_program", name, material, path), sj.load(path)


@functools.cache
def calculix_pipe() -> Timing:
    body = part("pipe", "StVenantKirchhoff")
    return calculix.run(
        body.points,
        body.geometry.mesh.blocks[0].nodes,
        PLASTIC,
        clamped=body.geometry.mesh.nodes_of(83),
        forces=np.asarray(body.equations.loads).reshape(-1, 3),
        forcing=history,
        dt=PIPE_STEP,
        steps=200,
        watched=int(np.linalg.norm(body.points - TIP, axis=1).argmin()),
    )


def full_pipe() -> Iterator[Row]:
    body, theirs = part("pipe", "StVenantKirchhoff"), calculix_pipe()
    run, seconds, compiling = compare.timed(lambda: own_load("pipe", body, t_end=1.0).run(body))
    gap = error(body.displacements(run, TIP)[:, 0], theirs.result)
    work = "Full pipe, 15,576 unknowns, 200 steps, against CalculiX"
    yield faster(work, Timing(None, seconds, compiling), theirs, f"tips differ by {gap:.0e}", 5)


def reduced_pipe() -> Iterator[Row]:
    runs = []
    for material in ("StVenantKirchhoff", "NeoHookean"):
        body, (full, trained) = part("pipe", material), cold_run("pipe", material)
        built = once(functools.partial(sj.reduce, body, trained, dim=28, norm="q"))
        rom, unseen = built.result, own_load("pipe", body, UNTRAINED)
        runs.append(timed(functools.partial(own_load("pipe", body).run, rom)))
        text = (
            f"error of `q` {error_of_positions(body, unseen.run(rom).q, unseen.run(body).q):.1e} "
            f"under {UNTRAINED} times the trained load, and {rom.estimated_error:.1e} in training; "
            f"`reduce` took {duration(built.seconds)}"
        )
        form = f"{rom.num_points} points" if rom.num_points else "a polynomial"
        work = f"Reduced pipe, `{material}`, dim 28, {form}, 400 steps, against full"
        yield faster(work, runs[-1], Timing(None, full.result), text, 1000)
    theirs = Timing(None, 2 * calculix_pipe().seconds)
    yield faster("The first of those, against twice CalculiX's 200 steps", runs[0], theirs, "", 1e4)


def plain_cantilever() -> Iterator[Row]:
    """Write the example's strip as a user's own function, with nothing declared."""
    example = sj.examples.cantilever()
    strip, scenario = example.system, dataclasses.replace(example.scenario, integrator=None)
    (cells,), free = strip.geometry.mesh.blocks, ~strip.equations.constrained
    rule, lame = cells.element.stiffness_rule, sj.StVenantKirchhoff(210e9, 0.3, 7800).lame
    gradients, weights = cells.gradients(cells.element.gradients(rule.points)), cells.weights(rule)

    def potential(q: Any) -> Any:
        f = jnp.eye(3) + jnp.einsum("eai,eqaj->eqij", q.reshape(-1, 3)[cells.nodes], gradients)
        strain = (jnp.einsum("eqki,eqkj->eqij", f, f) - jnp.eye(3)) / 2
        volume = jnp.trace(strain, axis1=2, axis2=3)
        return jnp.sum(weights * (lame[0] / 2 * volume**2 + lame[1] * jnp.sum(strain**2, (2, 3))))

    mass, loads = (
        strip.equations.mass(strip.leaves(None)).sparse(),
        np.asarray(strip.equations.loads),
    )
    system = sj.mechanical_system(potential, mass, loads=loads, fixed=~free)
    ours = timed(lambda: scenario.run(system))
    forces = np.asarray(scenario.forcing(example.dt * (np.arange(300) + 0.5))) @ loads.T
    given = cells.nodes, gradients, weights, lame, mass, free, forces, example.dt
    theirs = timed(lambda: peers.scipy_solid(*given))
    work = "Cantilever of 1,080 unknowns as a plain energy, against a SciPy Newton loop"
    yield faster(work, ours, theirs, f"differ by {error(ours.result.q, theirs.result):.0e}", 3)


def conservation() -> Iterator[Row]:
    example = sj.examples.cantilever()
    scenario = dataclasses.replace(example.scenario, t_end=3.03, save_every=10)
    run = once(lambda: scenario.run(example.system))
    energies = np.asarray(run.result.energy)[5:]
    drift = float(np.ptp(energies) / energies[0])
    work = "Change of the cantilever's energy over 50 periods under `EnergyConserving`"
    yield Row(work, f"{drift:.1e}", "1e-9", drift / 1e-9, f"took {duration(run.seconds)}", most=1)
