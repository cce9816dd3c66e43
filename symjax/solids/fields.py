"""Displacements, strains and stresses at places in a body, from the few positions around them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import over_rows, run_compiled
from symjax.solids.body import Body
from symjax.solids.places import is_group, locate
from symjax.solids.sections import axes_at
from symjax.systems.parameters import Leaves
from symjax.terms.graph.program import Graph

# Gives the entries of a field that have the given indices, along its last axis.
Reader = Callable[[np.ndarray], Array]


def vectors(body: Body, read: Reader, at: object) -> Array:
    mesh, regions = body.mesh, body.regions.members
    if is_group(at):
        nodes = np.arange(len(mesh.points)) if at is None else np.flatnonzero(mesh.nodes_of(at))
        values = _nodal(body, read, [nodes])[0]
    else:
        samples, counts = locate(mesh, [x.cells for x in regions], at)
        pairs = list(zip(regions, samples, strict=True))
        nodal, indices = _nodal(body, read, [x.cells.nodes[each.rows] for x, each in pairs])
        values = jnp.zeros((*nodal.shape[:-2], len(counts), mesh.dim))
        for (region, each), index in zip(pairs, indices, strict=True):
            shares = region.cells.element.values(each.reference) / counts[each.places, None]
            values = values.at[..., each.places, :].add(
                jnp.einsum("sa,...sai->...si", shares, nodal[..., index, :])
            )
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 3 - mesh.dim)])


def tensors(
    body: Body, laws: tuple[Graph, ...], which: int, read: Reader, at: object, args: Leaves
) -> Array:
    """Return output `which` of the regions' `laws`, in the axes of the mesh."""
    if not (regions := body.regions.members):
        raise ValueError("Strains and stresses are those of cells, and this body has none.")
    samples, counts = locate(body.mesh, [x.cells for x in regions], at)
    pairs = list(zip(regions, samples, strict=True))
    nodal, indices = _nodal(body, read, [x.nodes[each.rows] for x, each in pairs])
    parts = []
    for law, index, (region, each) in zip(laws, indices, pairs, strict=True):
        cells = region.cells.take(each.rows)
        gradients = region.formulation.strain_gradients(cells, each.reference)
        axes = axes_at(region.orientation, cells.at(each.reference))
        parts.append((law, index, gradients, axes, each.places))
    rows = nodal.reshape(-1, *nodal.shape[-2:])
    values = run_compiled(_mean_tensors, which, parts, counts, rows, args)
    return values.reshape(*nodal.shape[:-2], len(counts), 3, 3)


def _nodal(body: Body, read: Reader, needed: list[np.ndarray]) -> tuple[Array, list[np.ndarray]]:
    """Return a field at the nodes that are needed, and the indices of those into it."""
    nodes = np.unique(np.concatenate([each.ravel() for each in needed]))
    values = read(body.unknowns(nodes).ravel())
    indices = [np.searchsorted(nodes, each) for each in needed]
    return values.reshape(*values.shape[:-1], -1, body.dim), indices


def _mean_tensors(which: int, parts: list, counts: Array, rows: Array, args: Leaves) -> Array:
    """Return the strain (`which=0`) or the stress (1) for each row of nodal displacements.

    At each place it is the mean over the `counts` elements that share the place.
    """

    def at_one_time(nodal: Array) -> Array:
        total = jnp.zeros((len(counts), 3, 3))
        for law, index, shape_gradients, axes, places in parts:
            gradient = nodal[index].mT @ shape_gradients
            gradient = gradient if axes is None else axes.mT @ gradient @ axes
            tensor = jax.vmap(functools.partial(law, *args))(gradient)[which]
            if axes is not None:
                dim = axes.shape[-1]
                axes = jnp.tile(jnp.eye(3), (len(axes), 1, 1)).at[:, :dim, :dim].set(axes)
                tensor = axes @ tensor @ axes.mT
            total = total.at[places].add(tensor)
        return total / counts[:, None, None]

    return over_rows(at_one_time, rows, sum(part[2].size for part in parts))
