"""Whole programs in a new process, against the same at an earlier release."""

import re
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import symjax as sj
from benchmarks.processes import (
    FIRST_RELEASE,
    SECOND_RELEASE,
    in_turn,
    new_process,
    process,
    release,
)
from benchmarks.timing import BASELINES, DATA, ROOT, Row, Timing, faster, slower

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
    with release(FIRST_RELEASE) as source:
        return new_process(*arguments), new_process(*arguments, source=source)


def first_program() -> Iterator[Row]:
    ours, old = _both("-c", CHAIN)
    text = f"error {ours.result:.0e} in training; before {old.result:.0e}"
    yield faster("The first release's README program", ours, old, text, 3)


def readme() -> Iterator[Row]:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    program = text.split("```python\n")[1].split("```")[0]
    flags = text.split("symjax reduce bar.vtu")[1].splitlines()[0].split()
    with tempfile.TemporaryDirectory() as folder, release(SECOND_RELEASE) as source:
        mesh = str(Path(folder, "bar.vtu"))
        sj.examples.box_mesh((1, 0.1, 0.02), (12, 1, 1), "hexahedron20").write(mesh)
        for work, arguments, least in (
            ("program", ["-c", program], 1.5),
            ("bar", ["-m", "symjax", "reduce", mesh, *flags, "--no-cache"], 3),
        ):
            ours, old = in_turn(*(partial(process, *arguments, source=x) for x in (ROOT, source)))
            yield faster(f"The README's {work}, against the second release", ours, old, "", least)


def condensate() -> Iterator[Row]:
    printed = process(str((BASELINES / "condensate.py").resolve(strict=True))).result
    full, reducing = (Timing(None, float(x)) for x in re.findall(r"(\d+) s", printed))
    work = "`reduce` of a condensate with an FFT, against its two full runs"
    yield slower(work, reducing, full, "", 1)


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
