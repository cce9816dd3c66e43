"""Particles and finite elements: one row for each bond, angle or element."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ATOMS = 8
TURN = np.arange(ATOMS)
HELIX = np.stack([np.cos(1.7 * TURN), np.sin(1.7 * TURN), 0.5 * TURN], axis=1)
FIRST, SECOND = np.r_[TURN[:-1], TURN[:-2]], np.r_[TURN[1:], TURN[2:]]


def lengths(x):
    return jnp.linalg.norm(x[FIRST] - x[SECOND], axis=-1)


def lennard_jones_and_morse(x):
    r = lengths(x)
    return jnp.sum(4 * (r**-12 - (1 / r) ** 6) + (1 - jnp.exp(1 - r)) ** 2)


def angles(x):
    u, v = x[:-2] - x[1:-1], x[2:] - x[1:-1]
    cosine = jnp.einsum("ij,ij->i", u, v) / jnp.linalg.norm(u, axis=1) / jnp.linalg.norm(v, axis=1)
    return jnp.sum((jnp.arccos(jnp.clip(cosine, -1, 1)) - 2) ** 2)


def dihedrals(x):
    def one(atoms):
        a, b, c = jnp.diff(atoms, axis=0)
        m, n = jnp.cross(a, b), jnp.cross(b, c)
        return jnp.cos(3 * jnp.arctan2(jnp.linalg.norm(b) * (a @ n), m @ n))

    return jax.vmap(one)(x[TURN[:-3, None] + np.arange(4)]).sum()


def all_pairs(x):
    squares = jnp.sum((x[:, None] - x[None]) ** 2, axis=-1)
    return jnp.sum(jnp.triu(1 / jnp.sqrt(squares + jnp.eye(ATOMS)), 1))


def periodic_pairs(x):
    i, j = jnp.triu_indices(ATOMS, 1)
    d = x[i] - x[j]
    return jnp.sum(jnp.exp(-jnp.sum((d - 5 * jnp.round(d / 5)) ** 2, axis=1)))


def embedded_atoms(x):
    return -jnp.sum(jnp.sqrt(1 + jax.ops.segment_sum(jnp.exp(-lengths(x)), FIRST, ATOMS)))


@pytest.mark.parametrize(
    ("potential", "term"),
    [
        (lennard_jones_and_morse, (13, 3)),
        (angles, (6, 6)),
        (dihedrals, (5, 9)),
        (all_pairs, (28, 3)),
        (periodic_pairs, (28, 3)),
        (embedded_atoms, (8, 6)),
    ],
)
def test_molecule(check, potential, term):
    check(lambda q, p: p @ p + potential(q.reshape(-1, 3)), HELIX.size, [term], offset=HELIX)


def neo_hookean(f):
    log = jnp.log(jnp.linalg.det(f))
    return jnp.trace(f.T @ f) / 2 - log + log**2


def st_venant(f):
    strain = (jnp.einsum("ki,kj->ij", f, f) - jnp.eye(len(f))) / 2
    return jnp.sum(strain * strain) + jnp.trace(strain) ** 2 / 2


def almansi(f):
    return jnp.sum((jnp.eye(len(f)) - jnp.linalg.inv(f @ f.T)) ** 2)


def ogden(f):
    return jnp.sum(jnp.linalg.eigvalsh(f.T @ f) ** 1.3)


@pytest.mark.parametrize(
    ("density", "dimension"), [(neo_hookean, 3), (st_venant, 3), (almansi, 2), (ogden, 2)]
)
def test_hyperelastic_simplices(check, density, dimension):
    points, count = HELIX[:, :dimension], ATOMS - dimension
    cells = TURN[:count, None] + np.arange(dimension + 1)
    inverses = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]])

    def hamiltonian(q, p):
        def element(x, inverse):
            return density((inverse @ (x[1:] - x[0])).T)

        return p @ p + jnp.sum(jax.vmap(element)(q.reshape(points.shape)[cells], inverses))

    check(hamiltonian, points.size, [(count, dimension**2)], offset=points, scale=0.02)
