"""`solid`: from a user's mesh and pieces to a mechanical system."""

from typing import Any

import numpy as np

from symjax.linalg.matrices import as_sparse
from symjax.solids.body import Body, Load, Piece
from symjax.solids.constraints import Fixed
from symjax.solids.mesh import Mesh, not_solid
from symjax.solids.solid import Solid
from symjax.systems.mechanical import Rayleigh
from symjax.systems.parameters import as_parameters


def solid(
    mesh: Any,
    material: Any,
    *,
    fixed: Any = None,
    loads: Any = None,
    damping: Any = None,
    args: Any = None,
    elements: Any = None,
    constraints: Any = None,
) -> Solid:
    """Return an elastic body under large displacements.

    `q` holds the displacements, node by node in the mesh's order. A plane mesh has two for each,
    and plane strain unless its material is a `PlaneStress`. Incompatible modes, rigid bodies,
    pressures and moving supports add positions after those.

    A group is a tag, a name, a function of the coordinates `(nodes, 3)` that returns a mask, or an
    integer array of rows of the points. In a mesh from a deck, a number is that of a node.

    The energy is `½ pᵀM⁻¹p + ∫ W(I + ∇u) dV`, in total Lagrangian finite elements, for the
    strain-energy density `W` of the material.

    Args:
        mesh: A file, or a `meshio.Mesh`.
        material: A material or a `Section` for the whole body, or a dictionary from groups to
            those. With `args`, a function of them that returns either. `None` if there are only
            discrete `elements`.
        fixed: A group that is clamped, a `Fixed`, or a list of these.
        loads: A `Traction`, `PointLoad`, `BodyAcceleration`, `Pressure` or `Prescribed`, or a list
            with one for each input. A list within that shares one input. A `Spin` takes none.
        damping: `Rayleigh`, or its two numbers; or a matrix. One number is no damping ratio, but a
            force on each unknown for each unit of its velocity.
        args: The default parameters of the materials.
        elements: A `Truss`, `Spring`, `Dashpot` or `PointMass`, or a list of these.
        constraints: An `Equation`, `Tie` or `Rigid`, or a list of these.

    Returns:
        A mechanical system, which also has `points`, `displacements`, `velocities`, `strains` and
        `stresses`.

    Example:
        Beam theory gives this cantilever 16.8 Hz.

        >>> mesh = sj.examples.box_mesh((1, 0.02), (8, 1), "quad8")  # or a path: "part.msh"
        >>> steel = sj.StVenantKirchhoff(young=210e9, poisson=0, density=7800)
        >>> beam = sj.solid(mesh, steel, fixed=lambda x: x[:, 0] == 0)
        >>> print(f"{sj.modes(beam, 1).frequencies[0]:.1f}")
        16.8
    """
    mesh = mesh if isinstance(mesh, Mesh) else Mesh(mesh)
    if not mesh.blocks and (material is not None or elements is None):
        raise ValueError(
            f"{not_solid('no surface or volume cells')} For trusses, pass no material."
        )
    body = Body(mesh, material, as_parameters(args))
    for name, given in (("elements", elements), ("constraints", constraints)):
        for piece in _listed(given):
            if not isinstance(piece, Piece):
                raise TypeError(f"{name} takes pieces such as a Spring or a Tie, not {piece!r}.")
            piece.add_to(body)
    return completed(body, fixed, loads, damping, args=args)


def completed(body: Body, fixed: Any, loads: Any, damping: Any, **options: Any) -> Solid:
    """Return the system of a body with a user's supports, loads and damping."""
    # A support that moves has an input, which follows those of the loads.
    supports = [x for x in _listed(fixed) if not isinstance(x, Load)]
    for support in supports:
        (support if isinstance(support, Fixed) else Fixed(support)).add_to(body)
    names = []
    for case in _listed(loads) + [x for x in _listed(fixed) if isinstance(x, Load)]:
        if isinstance(case, Piece):
            case.add_to(body)
        else:
            _add_input(body, _listed(case))
            names.append(str(case))
    return Solid(body, _as_damping(damping, body), names=names, **options)


def _add_input(body: Body, loads: list[Any]) -> None:
    """Give a body one more input, which multiplies all these loads."""
    for load in loads:
        if not isinstance(load, Load):
            raise TypeError(
                "loads takes a Traction, a PointLoad, a BodyAcceleration, a Pressure, a Prescribed "
                f"or a list of them, and a Spin outside any inner list; not {load!r}."
            )
        load.apply(body, body.inputs)
    body.inputs += 1


def _listed(given: Any) -> list[Any]:
    if isinstance(given, list) and given and all(isinstance(x, bool | np.bool_) for x in given):
        return [np.array(given)]
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _as_damping(damping: Any, body: Body) -> Any:
    if isinstance(damping, tuple | list) and np.shape(damping) == (2,):
        return Rayleigh(*damping)
    if damping is None:
        return None
    return as_sparse(damping, "damping", body.mesh.points[:, : body.dim].size)
