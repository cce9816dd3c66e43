"""A solid from its mesh and options, and the run that suits it."""

import argparse
from typing import Any

from symjax.cli.groups import as_group
from symjax.formats.dofs import as_direction
from symjax.solids.building import solid
from symjax.solids.constraints import Fixed
from symjax.solids.loads import BodyAcceleration, PointLoad, Traction, ground_acceleration
from symjax.solids.materials import NeoHookean, PlaneStress, StVenantKirchhoff
from symjax.solids.mesh import Mesh
from symjax.solids.solid import Solid

MATERIALS = {"svk": StVenantKirchhoff, "neo-hookean": NeoHookean}


def solid_of(options: argparse.Namespace) -> Solid:
    mesh, constants = options.body, (options.young, options.poisson, options.density)
    material: Any = MATERIALS[options.material or "svk"](*constants)
    material = PlaneStress(material) if options.plane_stress else material
    fixed, loads = supports_of(options, mesh), loads_of(options, mesh)
    return solid(mesh, material, fixed=fixed, loads=loads, damping=options.rayleigh)


def supports_of(options: argparse.Namespace, mesh: Mesh) -> list[Fixed]:
    return [Fixed(as_group(text, mesh), axes) for text, axes in options.fixed]


def loads_of(options: argparse.Namespace, mesh: Mesh) -> list[Any]:
    """Return the tractions, point loads and body accelerations; or the one of a ground motion."""
    if options.ground_motion:
        if not 1 <= (axis := as_direction(options.direction)) <= mesh.dim:
            raise ValueError(f"--direction must be one of {', '.join('xyz'[: mesh.dim])}.")
        return [ground_acceleration(axis - 1)]
    loads: list[Any] = [
        kind(as_group(text, mesh), vector)
        for kind, given in ((Traction, options.traction), (PointLoad, options.point_load))
        for text, vector in given
    ]
    return loads + list(map(BodyAcceleration, options.body_acceleration))
