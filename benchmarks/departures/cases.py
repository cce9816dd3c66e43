"""A system with its training runs and its test runs, each a dict of the arguments of `simulate`."""

from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

# Every test is run at every dim. The smallest dim is often too small for the training run itself.
Case = namedtuple("Case", "name system training dims tests")


def at_rest(q):
    return np.concatenate([q, np.zeros_like(q)])


def bump(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


def sines(amplitudes, frequencies):
    """Return the inputs `a sin(ω t)`."""
    a, w = (np.atleast_1d(np.asarray(x, float)) for x in (amplitudes, frequencies))
    return lambda t: a * jnp.sin(w * t)


def longer(run, *factors):
    return {f"time x{k}": run | {"t_end": k * run["t_end"]} for k in factors}


def scaled(run, *factors):
    return {f"amplitude x{k}": run | {"x0": k * np.asarray(run["x0"])} for k in factors}


def started(run, starts):
    return {label: run | {"x0": x0} for label, x0 in starts.items()}


def varied(run, name, *values):
    return {f"{name} = {x}": run | {"args": run.get("args", {}) | {name: x}} for x in values}


def loaded(run, loads):
    return {label: run | {"forcing": sines(*load)} for label, load in loads.items()}


def second_difference(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
