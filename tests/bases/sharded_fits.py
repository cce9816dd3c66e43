"""The program that `test_sharding.py` starts: `sharded_fits.py folder [port process]`."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import symjax as sj


def split(array, mesh):
    """Spread the rows over the mesh. Each process gives only its own."""
    mine = np.split(array, jax.process_count())[jax.process_index()]
    return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("rows")), mine)


def sweep():
    """Run two of three uncoupled oscillators, for several stiffnesses."""
    mesh = Mesh(jax.devices(), ("rows",))

    def energy(q, p, stiffness):
        return jnp.sum(p**2 + stiffness * q**2) / 2

    system = sj.HamiltonianSystem(energy, 3, args=1.0)
    rom = sj.reduce(system, None, basis=np.eye(6)[:, [0, 1, 3, 4]], hyper=None)

    def run(stiffness):
        return sj.simulate(rom, np.eye(6)[0], dt=0.1, t_end=1.0, args=stiffness)

    runs = jax.jit(jax.vmap(run))(split(np.arange(1.0, 7), mesh))
    return {
        "sweep": process_allgather(runs.q, tiled=True),
        "members_on_a_device": runs.zs.addressable_shards[0].data.shape[0],
    }


def largest_message(fit, snapshots):
    """Return the most entries that any collective operation of a fit carries."""
    program = jax.jit(lambda x: fit(x, 6).matrix).lower(snapshots).compile().as_text()
    lines = re.findall(r"= (.*) (?:all-\S+|collective-\S+|reduce-scatter)\(", program)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(lines))
    return max(np.prod(list(map(int, shape.split(",")))) for shape in shapes)


def in_one_process(states):
    jax.config.update("jax_num_cpu_devices", 3)
    mesh = jax.make_mesh((3,), ("rows",), axis_types=(AxisType.Explicit,))
    rows = split(states, mesh)
    fits = (sj.cotangent_lift, sj.complex_svd)
    results = {f.__name__: f(rows, 6, gamma=0.1, reference="mean").matrix for f in fits}
    shapes = (jax.ShapeDtypeStruct((m, 2000), float, sharding=rows.sharding) for m in (900, 9000))
    results["messages"] = [largest_message(sj.cotangent_lift, shape) for shape in shapes]
    elsewhere = sj.cotangent_lift(jax.device_put(states, jax.devices()[2]), 6)
    results["devices"] = [device.id for device in elsewhere.matrix.devices()]
    return results | sweep()


def in_two_processes(states, port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = Mesh(jax.devices(), ("rows",))
    rows = split(states, mesh)
    start = sj.cotangent_lift(rows, 6)
    early, last = (sj.nlp_psd(rows, 6, start=start, search_dim=16, steps=s) for s in (10, 1000))
    least = np.asarray(last.history)[-1]
    return {"start": start.matrix, "early": early.matrix, "least_error": least} | sweep()


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    folder, launch = Path(sys.argv[1]), list(map(int, sys.argv[2:]))
    program = in_two_processes if launch else in_one_process
    results = program(np.load(folder / "states.npy"), *launch)
    np.savez(folder / f"results{jax.process_index()}.npz", **results)
