"""What is not local is opaque on its own, and a wrong label never gives a wrong answer."""

import linecache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import symjax as sj
from symjax.terms.graph import builder, operations
from symjax.terms.sparsity import hessian as sparsity
from symjax.terms.structure import split
from symjax.terms.tracing import control

N = 40
KERNEL = np.exp(-np.abs(np.subtract.outer(np.arange(N), np.arange(N))))


def kirchhoff(q):
    stretch = jnp.diff(q)
    total = jnp.sum(stretch**2)  # blamed
    return total**2


def nonlocal_kernel(q):
    density = q**2
    potential = KERNEL @ density  # blamed
    return jnp.sum(density * potential)


def sorted_gaps(q):
    ordered = jnp.sort(q)  # blamed
    return jnp.sum(jnp.exp(ordered) * KERNEL[0])


@jax.jit
def transform_of_square(q):
    spectrum = jnp.fft.fft(q**2)  # blamed
    return jnp.sum(jnp.abs(spectrum) ** 3)


def recurrence(q):
    last, _ = lax.scan(lambda y, x: (jnp.sin(y + x), None), 0.0, q)  # blamed
    return last


@pytest.mark.parametrize(
    ("potential", "reason"),
    [
        (kirchhoff, "couples 39 values"),
        (nonlocal_kernel, "couples 4"),
        (sorted_gaps, "`sort`"),
        (transform_of_square, "`fft`"),
        (recurrence, "each step needs the result of the last"),
    ],
)
def test_only_the_nonlocal_term_is_opaque(check, potential, reason):
    found = check(
        lambda q, p: p @ p + jnp.sum(jnp.cos(q)) + potential(q), N, [(N, 1), None], fill=None
    )
    (term,) = (term for term in found.split.terms if term.local is None)
    file, _, number = term.line.rpartition(":")
    assert reason in term.obstacle
    assert linecache.getline(file, int(number)).endswith("# blamed\n")


def sines(q, p):
    return jnp.sum(p**2 / 2 + jnp.sin(q))


def assert_field_of_sines(system):
    q, p = np.random.default_rng(0).standard_normal((2, 4))
    assert_allclose(system.vector_field(np.r_[q, p]), np.r_[p, -np.cos(q)], rtol=1e-12)


def test_sine_labelled_linear_is_caught(monkeypatch):
    def groups(op, count):
        return [[0]] if op == "sin" else operations.linear_groups(op, count)

    monkeypatch.setattr(builder, "linear_groups", groups)
    with pytest.warns(sj.SymjaxWarning, match="reproduces its value.*dense.*Check that") as caught:
        system = sj.HamiltonianSystem(sines, 4)
    assert len(caught) == 1
    assert not system.is_linear
    assert "the Hamiltonian as a whole" in system.describe()
    assert_field_of_sines(system)


def test_mistranslated_operation_is_caught(monkeypatch):
    monkeypatch.setitem(operations.OPERATIONS, "sin", jnp.sinh)
    with pytest.warns(sj.SymjaxWarning, match="one opaque term"):
        system = sj.HamiltonianSystem(lambda q, p: sines(q, p) + 0.125, 4)
    assert_field_of_sines(system)


def broken(*arguments):
    raise KeyError("lost")


def test_internal_error_is_called_a_fault_of_symjax(monkeypatch):
    monkeypatch.setattr(split, "read_rows", broken)
    with pytest.warns(sj.SymjaxWarning, match="KeyError.*one opaque.*fault in symjax") as caught:
        system = sj.HamiltonianSystem(sines, 4)
    assert len(caught) == 1
    assert_field_of_sines(system)


def test_internal_error_that_leaves_one_term_opaque_is_reported(monkeypatch):
    monkeypatch.setattr(control, "scan", broken)
    with pytest.warns(sj.SymjaxWarning, match="KeyError.*opaque terms.*fault in symjax") as caught:
        system = sj.HamiltonianSystem(lambda q, p: p @ p / 2 + lax.map(jnp.sin, q).sum(), 4)
    assert len(caught) == 1 and system.is_separable
    assert_field_of_sines(system)


def test_false_separability_is_caught(monkeypatch):
    monkeypatch.setattr(sparsity.Halves, "reads_of", lambda self, index: "q")
    assert not sj.HamiltonianSystem(lambda q, p: jnp.sum((p - q) ** 2), 4).is_separable
