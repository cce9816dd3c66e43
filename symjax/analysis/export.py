"""A linear reduced model in the forms that other programs take."""

from typing import Any, NamedTuple

import numpy as np

from symjax.analysis.flow import Flow, checked_leaves, sensor_matrix
from symjax.analysis.linearisation.reduced import reduced_mass
from symjax.reduction.model.reduced_system import ReducedSystem


class ReducedMatrices(NamedTuple):
    """`mass ä + damping ȧ + stiffness a = loads u`, where `q = rest + shapes @ a`."""

    mass: np.ndarray
    damping: np.ndarray
    stiffness: np.ndarray
    loads: np.ndarray
    shapes: np.ndarray
    rest: np.ndarray


def state_space(rom: ReducedSystem, sensors: Any = None, *, args: Any = None) -> Any:
    """Return a linear reduced model as a `scipy.signal.StateSpace`.

    Its state is the reduced one, and its outputs are the `sensors`, by default `q`. Both count from
    their values at rest, which are zero unless the energy has a linear part or the basis a
    reference. Without loads it has one input that does nothing.

    Args:
        rom: A linear reduced model.
        sensors: The outputs, as for `Trajectory.observe`.
        args: Parameters in place of the model's defaults.

    Returns:
        The continuous-time system `ż = A z + B u`, `y = C z`.

    Example:
        >>> chain = sj.structural_system(np.diag([1.0, 4.0]))
        >>> plant = sj.state_space(sj.reduce(chain, None, basis=np.eye(4)[:, [1, 3]]))
        >>> print(abs(np.linalg.eigvals(plant.A)).round(6))
        [2. 2.]
    """
    from scipy.signal import StateSpace

    flow = _flow(rom, args, "state_space")
    loads = np.zeros((flow.size, 1)) if flow.loads is None else flow.loads
    outputs = sensor_matrix(rom, sensors) @ flow.lift
    return StateSpace(flow.jacobian, loads, outputs, np.zeros((len(outputs), loads.shape[1])))


def reduced_matrices(rom: ReducedSystem, *, args: Any = None) -> ReducedMatrices:
    """Return `M`, `D`, `K` and `B` of a linear reduced model of a mechanical system.

    Args:
        rom: A linear reduced model.
        args: Parameters in place of the model's defaults.

    Returns:
        The `mass`, `damping`, `stiffness` and `loads` of `M η̈ + D η̇ + K η = B u`, and the
        `shapes` and the position of `rest` that lift `η` to `q`.

    Example:
        >>> chain = sj.structural_system(np.diag([1.0, 4.0]))
        >>> matrices = sj.reduced_matrices(sj.reduce(chain, None, basis=np.eye(4)[:, [1, 3]]))
        >>> print((matrices.stiffness / matrices.mass).round(6))
        [[4.]]
    """
    flow, k = _flow(rom, args, "reduced_matrices"), rom.dim // 2
    if not (rom.hamiltonian.mechanical and rom.is_hamiltonian and rom.basis.block_diagonal):
        raise ValueError(
            "This model has no equation of second order, since its system is not mechanical or its "
            "basis mixes q and p. Use state_space; or reduce from scenarios, or with "
            "basis=cotangent_lift(snapshots, dim)."
        )
    mass = reduced_mass(rom, flow.args)[0]
    loads = np.zeros((k, 0)) if flow.loads is None else flow.loads[k:]
    damping, stiffness = -flow.jacobian[k:, k:] @ mass, -flow.jacobian[k:, :k]
    mass, stiffness = ((x + x.T) / 2 for x in (mass, stiffness))
    return ReducedMatrices(
        mass, damping, stiffness, loads, flow.lift[: rom.n, :k], flow.rest[: rom.n]
    )


def _flow(rom: ReducedSystem, args: Any, purpose: str) -> Flow:
    if not isinstance(rom, ReducedSystem):
        raise TypeError(f"{purpose} takes a reduced model, not {type(rom).__name__}. Call reduce.")
    if not rom.is_linear:
        raise ValueError(
            f"{purpose} needs a linear model, and this one is not. For small motions, see modes; "
            "for large ones, backbone and frequency_response."
        )
    return Flow(rom, checked_leaves(rom, args, purpose), False, 1, None)
