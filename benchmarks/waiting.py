"""Whole programs in a new process, against the same at the first release."""

from collections.abc import Iterator

from benchmarks.processes import first_release, new_process
from benchmarks.timing import DATA, Row, Timing, faster

CHAIN = """
import jax.numpy as jnp, symjax as sj
def hamiltonian(q, p):
    stretch = jnp.diff(q)
    return jnp.sum(p**2) / 2 + jnp.sum(stretch**2 / 2 + stretch**4 / 4)
system = sj.HamiltonianSystem(hamiltonian, n=2000)
x0 = jnp.concatenate([5 * jnp.exp(-(jnp.linspace(-50, 50, 2000) ** 2)), jnp.zeros(2000)])
full = sj.simulate(system, x0, dt=0.01, t_end=50.0, save_every=10)
rom = sj.reduce(system, full, dim=40)
fast = sj.simulate(rom, x0, dt=0.01, t_end=500.0, save_every=10)
print(sj.compare(system, rom, x0, dt=0.01, t_end=50.0, save_every=10).error)
"""
KINK = """
import json, time, symjax as sj
kink = sj.examples.sine_gordon()
def run(model):
    start = time.perf_counter()
    return sj.simulate(model, kink.x0, **kink.settings), time.perf_counter() - start
full, start = run(kink.system)[0], time.perf_counter()
rom = sj.reduce(kink.system, full, tol=1e-3)
reducing = time.perf_counter() - start
times = [min(run(model)[1] for _ in range(count)) for model, count in ((rom, 4), (kink.system, 1))]
print(json.dumps([reducing, rom.dim, *times]))
"""


def _both(*arguments: str) -> tuple[Timing, Timing]:
    with first_release() as source:
        return new_process(*arguments), new_process(*arguments, source=source)


def first_program() -> Iterator[Row]:
    ours, old = _both("-c", CHAIN)
    text = f"error {ours.result:.0e} in training; before {old.result:.0e}"
    yield faster("The first release's README program", ours, old, text, 3)


def structure_to_tolerance() -> Iterator[Row]:
    files = [(DATA / f"bcsst{letter}08.mtx").resolve(strict=True) for letter in "km"]
    flags = "--stiffness", str(files[0]), "--mass", str(files[1]), "--tol", "1e-3", "--json"
    ours, old = _both("-m", "symjax", "reduce", *flags, "--no-cache")
    text = "dim {}; before {}".format(*(x.result["model"]["dim"] for x in (ours, old)))
    yield faster("`symjax reduce --tol 1e-3` on `bcsstk08`", ours, old, text, 5)


def kink_to_tolerance() -> Iterator[Row]:
    ours, old = ([Timing(None, x) for x in each.result] for each in _both("-c", KINK))
    text = f"dim {ours[1].seconds}; before {old[1].seconds}"
    yield faster("`reduce(tol=1e-3)` on the kink", ours[0], old[0], text, 4)
    yield faster("A run of that model, against the full one", ours[2], ours[3], "", 15)
