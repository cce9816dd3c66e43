"""A pipe against CalculiX and its reduced models, and a strip against SciPy."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks import calculix, peers
from benchmarks.timing import DATA, Row, Timing, duration, error, faster, once, timed

PLASTIC, TIP, DT = (200e6, 0.3, 1000.0), (-0.5, 0, 6), 0.005
UNTRAINED = 0.7


def history(t: Any) -> Any:
    return jnp.sin(4.8 * jnp.pi * t) + jnp.sin(6 * jnp.pi * t)


@functools.cache
def pipe(kind: Any) -> Any:
    mesh = DATA / "meshes" / "pipe.msh"
    return sj.solid(mesh, kind(*PLASTIC), fixed=83, loads=sj.Traction(85, (1e5, 1e5, 0)))


def shaken(body: Any, size: float = 1.0, t_end: float = 2.0) -> sj.Scenario:
    rest = np.zeros(body.state_size)
    return sj.Scenario(rest, dt=DT, t_end=t_end, forcing=lambda t: size * history(t))


def _long_run(body: Any, t_end: float) -> Timing:
    """Time one run, after one under no load has compiled it."""
    compiling = once(lambda: shaken(body, 0.0, t_end).run(body)).seconds
    return once(lambda: shaken(body, 1.0, t_end).run(body))._replace(compiling=compiling)


def full_pipe() -> Iterator[Row]:
    body = pipe(sj.StVenantKirchhoff)
    mesh, ours = body.geometry.mesh, _long_run(body, 1.0)
    theirs = calculix.run(
        body.points,
        mesh.blocks[0].nodes,
        PLASTIC,
        clamped=mesh.nodes_of(83),
        forces=np.asarray(body.equations.loads).reshape(-1, 3),
        forcing=history,
        dt=DT,
        steps=200,
        watched=int(np.linalg.norm(body.points - TIP, axis=1).argmin()),
    )
    gap = error(body.displacements(ours.result, TIP)[:, 0], theirs.result)
    work = "Full pipe, 15,576 unknowns, 200 steps, against CalculiX"
    yield faster(work, ours._replace(compiling=0), theirs, f"tips differ by {gap:.0e}", 5)


def reduced_pipe() -> Iterator[Row]:
    for kind in (sj.StVenantKirchhoff, sj.NeoHookean):
        body = pipe(kind)
        full = _long_run(body, 2.0)._replace(compiling=0)
        built = once(functools.partial(sj.reduce, body, full.result, dim=28, norm="q"))
        rom = built.result
        trained = sj.Scenario.of(full.result)
        reduced = timed(functools.partial(trained.run, rom))
        unseen = sj.compare(body, rom, shaken(body, UNTRAINED))
        text = (
            f"error of `q` {unseen.error:.1e} under {UNTRAINED} times the trained load, and "
            f"{_error_of_positions(body, reduced.result, full.result):.1e} in training; "
            f"`reduce` took {duration(built.seconds)}"
        )
        work = f"Reduced pipe, `{kind.__name__}`, dim 28, {rom.num_points} points, against full"
        yield faster(work, reduced, full, text, 1000)


def _error_of_positions(body: Any, found: Any, expected: Any) -> float:
    mass, gap = body.equations.mass([]).sparse(), np.asarray(found.q - expected.q)
    return float(
        np.sqrt(np.vdot(gap @ mass, gap) / np.vdot(np.asarray(expected.q) @ mass, expected.q))
    )


def plain_cantilever() -> Iterator[Row]:
    """Write the example's strip as a user's own function, with nothing declared."""
    example = sj.examples.cantilever()
    strip, scenario = example.system, dataclasses.replace(example.scenario, integrator=None)
    (cells,), free = strip.geometry.mesh.blocks, ~strip.equations.held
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
