"""Telling when CalculiX's plane stress, which is a layer of bricks, is not the true one."""

import numpy as np
from scipy.sparse.linalg import spsolve

from symjax.errors import warn
from symjax.solids.body import Body
from symjax.solids.materials import PlaneStress
from symjax.solids.terms import assembled

NOTICEABLE = 0.01


def warn_of_expansion(body: Body, q: np.ndarray) -> None:
    """In bricks the change of thickness is continuous, which costs the energy of its jumps."""
    u, extra, total = q[: body.regions.nodes * body.dim].reshape(-1, body.dim), 0.0, 0.0
    for region, material in zip(body.regions.members, body.regions.materials(None), strict=True):
        if not isinstance(material, PlaneStress):
            continue
        cells, poisson = region.cells, material.material.poisson
        rule, used = cells.element.mass_rule, np.unique(cells.nodes)
        gradients = region.formulation.gradients(cells, rule.points[None])
        tensors = np.einsum("eai,epaj->epij", u[region.nodes], gradients)
        strains, weights = (tensors + tensors.mT) / 2, cells.weights(rule)
        swelling, values = np.einsum("epii->ep", strains), cells.element.values(rule.points)
        # The nearest continuous field, by least squares.
        moments = np.bincount(cells.nodes.ravel(), (weights * swelling @ values).ravel())[used]
        gram = assembled(cells.masses(rule), cells.nodes, len(u))[used][:, used]
        jumps = np.sum(weights * swelling**2) - moments @ spsolve(gram.tocsc(), moments)
        extra += jumps * poisson**2 / ((1 - poisson) * (1 - 2 * poisson))
        total += np.sum(
            weights * (np.sum(strains**2, axis=(2, 3)) + poisson / (1 - poisson) * swelling**2)
        )
    if extra > NOTICEABLE * total:
        warn(
            "CalculiX expands plane stress elements into bricks, which on this coarse mesh are "
            f"about {extra / total:.0%} stiffer than symjax's true plane stress. Refine the mesh."
        )
