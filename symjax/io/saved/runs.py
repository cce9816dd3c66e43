"""A run described by data alone, which a saved model may carry as its default."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.io.saved.entries import Entry
from symjax.io.saved.trajectories import INTEGRATORS
from symjax.reduction.model import ReducedSystem


class Sine(eqx.Module):
    """The forcing `u(t) = amplitudes sin(2π frequency t)`."""

    amplitudes: Float[Array, " inputs"]
    frequency: float

    def __call__(self, t: Array) -> Array:
        return self.amplitudes * jnp.sin(2 * jnp.pi * self.frequency * t)


class Table(eqx.Module):
    """A forcing that is linear between its samples. With one sample it is constant."""

    times: Float[Array, " samples"]
    values: Float[Array, "samples inputs"]

    def __call__(self, t: Array) -> Array:
        if len(self.times) == 1:
            return self.values[0]
        return jax.vmap(jnp.interp, (None, None, 1))(t, self.times, self.values)


@dataclasses.dataclass(frozen=True)
class Run:
    """What `simulate` takes beside a model and its parameters."""

    x0: Any
    dt: float
    t_end: float
    save_every: int = 1
    integrator: str = "midpoint"
    forcing: Sine | Table | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `simulate` and `compare`."""
        steps = {"dt": self.dt, "t_end": self.t_end, "save_every": self.save_every}
        return steps | {"integrator": INTEGRATORS[self.integrator](), "forcing": self.forcing}


def encode_run(run: Run) -> dict[str, Any]:
    forcing: dict[str, Any] | None = None
    if isinstance(run.forcing, Sine):
        forcing = {"amplitudes": run.forcing.amplitudes, "frequency": run.forcing.frequency}
    elif run.forcing is not None:
        forcing = {"times": run.forcing.times, "values": run.forcing.values}
    return {
        "x0": np.asarray(run.x0),
        "dt": float(run.dt),
        "t_end": float(run.t_end),
        "save_every": int(run.save_every),
        "integrator": run.integrator,
        "forcing": forcing,
    }


def decode_run(entry: Entry, rom: ReducedSystem) -> Run:
    return Run(
        x0=entry["x0"].host_array((rom.state_size,)),
        dt=entry["dt"].number(),
        t_end=entry["t_end"].number(),
        save_every=entry["save_every"].integer(1),
        integrator=entry["integrator"].choice(INTEGRATORS),
        forcing=entry["forcing"].maybe(_decode_forcing, rom),
    )


def _decode_forcing(entry: Entry, rom: ReducedSystem) -> Sine | Table:
    if rom.loads is None:
        raise entry.fault("acts on a model without loads")
    inputs = rom.loads.shape[1]
    if "frequency" in entry:
        return Sine(entry["amplitudes"].array((inputs,)), entry["frequency"].number())
    times = entry["times"].array((None,))
    if not len(times) or not (np.diff(np.asarray(times)) > 0).all():
        raise entry["times"].fault("does not increase")
    return Table(times, entry["values"].array((len(times), inputs)))
