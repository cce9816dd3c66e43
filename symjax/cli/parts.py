"""A solid from its mesh and options, and the run that suits it."""

import argparse
from typing import Any

import numpy as np

from symjax.analysis.vibration import modes
from symjax.cli.groups import as_group
from symjax.cli.structures import Paced
from symjax.formats.dofs import as_direction
from symjax.solids.building import solid
from symjax.solids.constraints import Fixed
from symjax.solids.loads import BodyAcceleration, PointLoad, Traction
from symjax.solids.materials import NeoHookean, PlaneStress, StVenantKirchhoff

MATERIALS = {"svk": StVenantKirchhoff, "neo-hookean": NeoHookean}
# A free body has six rigid modes.
MODES = 8


class Part(Paced):
    """The system of a mesh. Its inputs are the tractions, point loads and body accelerations."""

    def __init__(self, options: argparse.Namespace) -> None:
        mesh = options.body
        material: Any = MATERIALS[options.material or "svk"](
            options.young, options.poisson, options.density
        )
        loads: list[Any] = [
            kind(as_group(text, mesh), vector)
            for kind, given in ((Traction, options.traction), (PointLoad, options.point_load))
            for text, vector in given
        ]
        loads += map(BodyAcceleration, options.body_acceleration)
        if options.ground_motion:
            if not 1 <= (axis := as_direction(options.direction)) <= mesh.dim:
                raise ValueError(f"--direction must be one of {', '.join('xyz'[: mesh.dim])}.")
            loads = [BodyAcceleration(-np.eye(3)[axis - 1])]
        self.system = solid(
            mesh,
            PlaneStress(material) if options.plane_stress else material,
            fixed=[Fixed(as_group(text, mesh), axes) for text, axes in options.fixed],
            loads=loads,
            damping=options.rayleigh,
        )

    def lowest_frequency(self) -> float:
        frequencies = modes(self.system, min(MODES, self.system.n)).frequencies
        return float(frequencies[frequencies > 0].min())
