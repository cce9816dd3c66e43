"""Sweeps: over load frequencies, each given as a new function, and under `vmap`."""

import functools
import gc
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import symjax as sj
from benchmarks.peers import second_difference
from benchmarks.timing import Row, Timing, duration, slower, timed


def resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def sweep() -> Iterator[Row]:
    system = sj.structural_system(400 * second_difference(100, False), loads=np.ones(100))
    compilations, sizes, seconds = [], [], []

    def listen(event: str, duration_secs: float, fun_name: str = "", **_: object) -> None:
        if event.endswith("backend_compile_duration") and "step" in fun_name:
            compilations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for count, w in enumerate(np.linspace(0.1, 5, 200).tolist()):
        start = time.perf_counter()
        sj.simulate(system, np.zeros(200), dt=0.01, t_end=5.0, forcing=lambda t: jnp.sin(w * t))  # noqa: B023
        seconds.append(time.perf_counter() - start)
        if count in (9, 199):
            sizes.append(resident_megabytes())
    jax.monitoring.unregister_event_duration_listener(listen)
    work, text = "200 load frequencies, each a new lambda", f"{duration(np.median(seconds))} a run"
    yield Row(f"{work}: compilations", str(len(compilations)), "1", len(compilations), text, most=1)
    after, before = (f"{size:.0f} MB" for size in sizes[::-1])
    work = "Resident memory after the last of them, against after the tenth"
    yield Row(work, after, before, sizes[1] / sizes[0], most=1.02)


def members() -> Iterator[Row]:
    chain, kink = sj.examples.fput_chain(), sj.examples.sine_gordon()
    for name, example, dim in (("FPUT chain", chain, 20), ("kink", kink, 80)):
        rom = sj.reduce(example.system, example.scenario.run(example.system), dim=dim)
        settings = example.settings | {"save_every": 128}

        def run(size: Any, rom: Any = rom, x0: Any = example.x0, settings: Any = settings) -> Any:
            return sj.simulate(rom, size * x0, **settings).zs

        single = min(timed(functools.partial(each, 1.0)).seconds for each in (run, jax.jit(run)))
        many = timed(functools.partial(jax.jit(jax.vmap(run)), jnp.linspace(0.99, 1, 1000)), 0)
        form = f"{rom.num_points} points" if rom.num_points else "a polynomial"
        work = f"Reduced {name}, dim {dim}, {form}: each of 1,000 under `vmap`, against one alone"
        yield slower(work, Timing(None, many.seconds / 1000), Timing(None, single), "", 0.25)
