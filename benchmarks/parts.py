"""The solids of the benchmarks, with their loads."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks.timing import DATA

PLASTIC, STEEL = (200e6, 0.3, 1000.0), (210e9, 0.3, 7800.0)
RUBBER = 1e6, 0.45, 1000.0
# In N, mm and s.
ALLOY = 70e3, 0.33, 2.7e-9
PIPE_STEP, TIP = 0.005, (-0.5, 0, 6)
# The first period and the peak acceleration of each strip.
STRIPS = {"clamped strip": (9.2e-3, 7000.0), "cantilever": (0.059, 2500.0)}


def history(t: Any) -> Any:
    return jnp.sin(4.8 * jnp.pi * t) + jnp.sin(6 * jnp.pi * t)


def arm(mesh: Any, material: str = "StVenantKirchhoff") -> Any:
    pull = sj.Traction("boss", (0, 0.3, 0.2))
    return sj.solid(mesh, getattr(sj, material)(*ALLOY), fixed="root", loads=pull)


@functools.cache
def part(name: str, material: str = "StVenantKirchhoff") -> Any:
    kind = getattr(sj, material)
    if name == "pipe":
        pull = sj.Traction(85, (1e5, 1e5, 0))
        return sj.solid(DATA / "meshes/pipe.msh", kind(*PLASTIC), fixed=83, loads=pull)
    if name.startswith("arm"):
        return arm(DATA / f"meshes/{name}.msh", material)
    if name == "rod":
        sag = sj.BodyAcceleration((0, 0.5, 1))
        return sj.solid(DATA / "meshes/pleuel_7000.msh", kind(*RUBBER), fixed=362, loads=sag)
    if name == "arch":
        sheet, push = sj.PlaneStress(kind(*STEEL)), sj.Traction(7, (0, -1))
        return sj.solid(DATA / "meshes/arc.msh", sheet, fixed=[5, 6], loads=push)
    if name == "frame":
        shake = sj.BodyAcceleration((1, 0.5, 0.3))
        return sj.solid(DATA / "meshes/beams.msh", kind(*PLASTIC), fixed="fixed", loads=shake)
    if name == "tapered blade":
        mesh = sj.examples.box_mesh((1.0, 0.2, 0.03), (10, 2, 1), "tetra10")
        mesh.points[:, 1] *= 1 - 0.6 * mesh.points[:, 0]
        tug = sj.Traction(lambda x: x[:, 0] == 1, (0, 1, 1))
        return sj.solid(mesh, kind(*STEEL), fixed=lambda x: x[:, 0] == 0, loads=tug)
    ends = (0, 1) if name == "clamped strip" else (0,)
    return sj.solid(
        sj.examples.box_mesh((1.0, 0.1, 0.02), (20, 1, 1), "hexahedron27"),
        kind(*STEEL),
        fixed=lambda x: np.isin(x[:, 0], ends),
        loads=sj.BodyAcceleration((0, 0, 1)),
    )


def own_load(name: str, body: Any, size: float = 1.0, t_end: float = 2.0) -> sj.Scenario:
    """Return the sines of the pipe, an arm or the rod; or a strip's pulse of half its period."""
    rest = np.zeros(body.state_size)
    if name == "pipe":
        return sj.Scenario(rest, dt=PIPE_STEP, t_end=t_end, forcing=lambda t: size * history(t))
    if name.startswith("arm"):
        return sj.Scenario(
            rest, dt=1 / 6000, t_end=400 / 6000, forcing=lambda t: size * jnp.sin(84 * jnp.pi * t)
        )
    if name == "rod":
        return sj.Scenario(
            rest, dt=0.125, t_end=50.0, forcing=lambda t: size * jnp.sin(0.36 * t) / 8
        )
    period, peak = STRIPS[name]
    return sj.Scenario(
        rest,
        dt=period / 100,
        t_end=3 * period,
        forcing=lambda t: size * peak * jnp.sin(2 * jnp.pi * t / period) * (t < period / 2),
    )


def error_of_positions(body: Any, found: Any, expected: Any) -> float:
    mass, gap = body.equations.mass([]).sparse(), np.asarray(found) - np.asarray(expected)
    return float(np.sqrt(np.vdot(gap @ mass, gap) / np.vdot(np.asarray(expected) @ mass, expected)))
