"""Linear outputs of a state, as a user gives them."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp

from symjax.systems.phase_space import Layout


def as_sensors(sensors: Any, layout: Layout, name: str) -> tuple[Any, Any]:
    """Return an index of the entries that are read, and the dense matrix on them, if any.

    `sensors` lists indices, or is a matrix that multiplies the state or `q`.
    """
    size = layout.size
    if not sp.issparse(sensors):
        sensors = sensors if eqx.is_array(sensors) else np.asarray(sensors)
    if sensors.ndim <= 1 and sensors.dtype.kind in "iu":
        if isinstance(sensors, np.ndarray) and ((sensors < -size) | (sensors >= size)).any():
            raise ValueError(f"{name} holds indices outside the state's {size} entries.")
        return sensors.reshape(-1), None
    widths = tuple(dict.fromkeys((size, layout.n)))
    if sensors.ndim != 2 or sensors.shape[1] not in widths:
        raise ValueError(
            f"{name} has shape {sensors.shape}. Pass integer indices, or a matrix with one "
            f"output a row and {' or '.join(map(str, widths))} columns."
        )
    if not sp.issparse(sensors):
        return slice(sensors.shape[1]), sensors
    used = np.unique(sp.coo_array(sensors).col)
    return used, sp.csc_array(sensors)[:, used].toarray()
