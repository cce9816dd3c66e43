"""What is read from an energy survives pickling, also into another process."""

import copy
import importlib
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.terms.analysis import analyse, unread
from symjax.terms.tracing.capture import capture

Q, P = np.array([0.3, -1.0, 2.0, 0.5]), np.ones(4)

MODULE = """
import jax, jax.numpy as jnp, numpy as np

STIFFNESS, WEIGHTS = 2.0, np.arange(4.0)

@jax.custom_vjp
def ranked(q):
    return jnp.sort(q)

ranked.defvjp(lambda q: jax.vjp(jnp.sort, q), lambda pull, g: pull(g))

def energy(q, p):
    return p @ p + STIFFNESS * WEIGHTS @ ranked(q) ** 2 + jnp.cumprod(q).sum()

def retrace():
    return jax.make_jaxpr(lambda q, p: energy(q, p))(np.zeros(4), np.zeros(4))
"""
ENERGY = 4 + 2 * np.arange(4) @ np.sort(Q) ** 2 + np.cumprod(Q).sum()


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "ranked_springs.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("ranked_springs")
    del sys.modules["ranked_springs"]


def read(retrace):
    return analyse(retrace(), (4, 4), [], retrace=retrace)


def read_function(energy):
    return read(lambda: jax.make_jaxpr(energy)(Q, P))


def test_named_operations_pickle_without_the_function():
    found = read_function(lambda q, p: p @ p + jnp.sum(jnp.where(q < 1e300, q**4, np.nan)))
    loaded = pickle.loads(pickle.dumps(found))
    assert loaded.energy.program == found.energy.program
    assert hash(loaded.energy.program) == hash(found.energy.program)
    assert_allclose(loaded.original(Q, P)[0], 4 + np.sum(Q**4))
    # Once the split is in doubt, it must not stand in for the function.
    with pytest.raises(pickle.PicklingError, match="top level of a module"):
        pickle.dumps(unread(found.original, "is in doubt"))


def test_another_process_gets_the_same_energy_and_equal_programs(module, tmp_path):
    found = read(module.retrace)
    load = capture(lambda t: jnp.sin(3 * t), 0.0)
    script = """if True:
        import pickle, sys, jax.numpy as jnp, symjax
        from symjax.terms.tracing.capture import capture
        found, whole, load, q, p = pickle.loads(pickle.dumps(pickle.load(sys.stdin.buffer)))
        assert load.program in {capture(lambda t: jnp.sin(5 * t), 0.0).program}
        print(found.split(q, p, []).sum(), whole.energy(q, p)[0], load(1.0)[0])
    """
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    printed = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps((found, unread(found.original, ""), load, Q, P)),
        env=os.environ | {"PYTHONPATH": paths, "PYTHONHASHSEED": "random"},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    assert_allclose([float(x) for x in printed.split()], [ENERGY, ENERGY, np.sin(3)])


@pytest.mark.parametrize(("name", "value"), [("STIFFNESS", 3.0), ("WEIGHTS", np.arange(1.0, 5))])
def test_changed_function_is_refused(module, name, value):
    data = pickle.dumps(read(module.retrace))
    setattr(module, name, value)
    with pytest.raises(pickle.UnpicklingError, match="no longer the function.*`args`"):
        pickle.loads(data)


def test_lambda_with_an_unnamed_operation_copies_but_does_not_pickle():
    found = read_function(lambda q, p: p @ p + jnp.sort(q)[0])
    copied = copy.deepcopy(found)
    assert copied.original.program == found.original.program
    assert_allclose(copied.split(Q, P, []).sum(), 3)
    with pytest.raises(pickle.PicklingError, match="top level of a module"):
        pickle.dumps(copied)
    with pytest.raises(pickle.PicklingError, match="Pickle the Python function"):
        pickle.dumps(capture(jnp.sort, Q))
