"""A forcing as data."""

from typing import Any

import numpy as np

from symjax.integration.forcing import Forcing, Sine, Table, TracedForcing
from symjax.io.saved.entries import Entry
from symjax.io.saved.graphs import decode_graph, encode_graph, obstacles


def encode_forcing(forcing: Forcing | None) -> dict[str, Any] | None:
    """Return `None` for no forcing, and for one that a file cannot hold."""
    if isinstance(forcing, Sine):
        return {"amplitudes": forcing.amplitudes, "frequency": float(forcing.frequency)}
    if isinstance(forcing, Table):
        return {"times": forcing.times, "values": forcing.values}
    if isinstance(forcing, TracedForcing) and not obstacles(forcing.graph.program):
        return {"graph": encode_graph(forcing.graph)}
    return None


def decode_forcing(entry: Entry) -> Forcing:
    if "graph" in entry:
        graph = decode_graph(entry["graph"], [()], [None])
        if obstacles(graph.program):
            raise entry["graph"].fault("is missing")
        return TracedForcing(graph)
    if "frequency" in entry:
        return Sine(entry["amplitudes"].array((None,)), entry["frequency"].number())
    times = entry["times"].array((None,))
    if not len(times) or not (np.diff(np.asarray(times)) > 0).all():
        raise entry["times"].fault("does not increase")
    return Table(times, entry["values"].array((len(times), None)))
