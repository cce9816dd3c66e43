"""Run the suite and write `docs/performance.md`.

Given the titles of sections, it renews those alone. Given the names of parts, it only prints them.
"""

import importlib.metadata
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import symjax as sj
from benchmarks import (
    arm,
    decks,
    enrichment,
    growth,
    kink,
    large,
    learning,
    linear,
    nonlocal_terms,
    optimising,
    periodic,
    solids,
    sweep,
    waiting,
)
from benchmarks.departures.score import departures
from benchmarks.timing import ROOT, Row

SECTIONS = {
    "Linear systems": [linear.wave, linear.structure],
    "Sine-Gordon": [kink.speedups, kink.best_steps, kink.fits, kink.floors, kink.gradient],
    "Building a sine-Gordon model": [kink.tuning, kink.cold_start],
    "Errors of optimised bases": [optimising.optimised_wave, optimising.optimised_kink],
    "Extrapolation": [kink.monitoring, departures],
    "Sweeps": [sweep.sweep, sweep.members],
    "Large systems": [kink.finer_grid, large.protein, large.plane_wave, large.large_file],
    "Solids": [solids.plain_cantilever, solids.conservation, growth.strip_growth],
    "Decks": [decks.references, decks.suite],
    "Reading a deck": [decks.reading],
    "The pipe": [solids.full_pipe, solids.reduced_pipe],
    "Without a full run": [enrichment.enriched_parts, enrichment.enriched_strips],
    "A large part": [arm.arm_motion, arm.arm_modes, arm.finer_arm, arm.finest_arm],
    "The estimated error": [enrichment.estimates],
    "Polynomials and sums": [nonlocal_terms.polynomial_chain, nonlocal_terms.five_energies],
    "Waiting": [
        waiting.readme,
        waiting.condensate,
        waiting.first_program,
        waiting.structure_to_tolerance,
        waiting.kink_to_tolerance,
    ],
    "Learning": [learning.strips, learning.waves],
    "Periodic motions": [periodic.strip_backbone],
    "Growth": [growth.growth],
}

INTRODUCTION = """# Performance

`make bench` writes this page, on {machine}. Each section is from one run, and
`python -m benchmarks Solids` renews one alone. No figure is from a GPU.

Versions: {versions}.

A time is the median of at least three warm runs, with compilation in brackets where the row is
the first to need it. `tune`, the new process and the 8 GB file are timed once, with compilation.
Runs use the implicit midpoint rule and the settings of `symjax.examples`, unless a row says
otherwise. A reduced run includes projecting `x0`, and does not lift its states. Errors are
relative, in the Frobenius norm of the saved states, against the full midpoint run. Memory is the
peak resident size of a process, less that after its imports.
"""
REMARKS = {
    "Linear systems": """pyMOR takes every step through its general operator and vector classes,
with a linear solve in each. symjax and the NumPy loop form the step's matrix once and raise it to a
power, so both take one small product for each saved step, and symjax's time is mostly Python's.
""",
    "Errors of optimised bases": """These rows give errors on the training run, and their ratio. The
untrained runs have the wave speed 0.12 and the kink speed 0.17.
""",
    "Sweeps": """Each member takes its example's whole run. "One alone" is the faster of a plain
call and one under `jit`. `vmap` spares the overhead of each operation, but not the arithmetic.
""",
    "Large systems": """Moved by the example's default of 1 Å, the protein spreads its energy over
so many modes that a model of dim 30 is poor, so its row is for a quarter of that.
""",
    "Decks": """The first rows give the largest relative error of a deck's lowest frequencies,
against CalculiX 2.20 unless they say Abaqus. A deck of CalculiX's suite agrees if all its
frequencies and displacements are within 1%. `python -m benchmarks.calculix_suite` gives the verdict
on each, with the cause of a refusal or a difference.
""",
    "The pipe": """It is AMfe's, of 2,596 bricks, shaken near its first two frequencies. Its long
runs are timed once. CalculiX takes the trapezoidal rule with SPOOLES on all cores. Errors of `q`
are weighted by the mass.
""",
    "Without a full run": """Each part is timed in a new process with no cache, from the mesh to
the motion, and so is its full run. The arm, the pipe and the rod take 400 steps. Errors are of `q`,
against a full run that the model never saw.
""",
    "A large part": """An alloy arm of ten-node tetrahedra is shaken at 0.7 of its first frequency,
for 400 steps. Each row is a new process with no cache, from the mesh to the reduced motion at
`tol=0.01`, and memory is its whole peak. The script is the same enrichment in NumPy with CHOLMOD,
for this one element and material. It neither truncates its basis nor calibrates a warning. At
102,000 unknowns the programs take turns, and each time is the best of two or three.
""",
    "The estimated error": """The scenarios are a pulse, a sine and a step, with a `tol` of 1e-2,
3e-3 and 3e-2, on a clamped strip, a tapered blade, an arch and a frame.
""",
    "Polynomials and sums": """The five energies have `n` = 10,000, and run against exact
Galerkin on the same basis: by Störmer-Verlet, but for Schrödinger-Poisson.
""",
    "Waiting": """Each program runs in a new process with no cache, against the same program with
the package of the first release, unless the row says otherwise. The README's are the best of three.
""",
    "Learning": """These rows give errors on runs that no model saw, and their ratio. A strip is
learned from two of CalculiX's runs with no options, and timed with its prediction in a new process.
The waves are Gruber and Tezaur's: trained to `t` = 10, and tested to 100 at a larger step and, for
eleven pulses, at six new widths. opinf is fitted to the midpoint relation and run by that rule. Its
time is that of tuning it by its error on the training runs: over twelve regularisations, and two
kinds of basis for the waves, or four dims and three degrees for the strips.
""",
    "Periodic motions": """The clamped strip's model is made from its pulse with `tol=1e-3`.
Each full run starts from a state of the backbone, and lasts three periods of 100 steps.
""",
    "Extrapolation": """The limits of `left_at` were chosen on fourteen other systems. The
examples list shaped the signals, so only the held-out list is a blind test.
`python -m benchmarks.departures.score` names the runs that
are misjudged.
""",
}
HEADER = "| Work | symjax | Against | Ratio | Target | Accuracy |\n|---|---|---|---|---|---|"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"


def _line(row: Row) -> str:
    ratio = f"{row.ratio:,.0f}" if row.ratio >= 10 else f"{row.ratio:.3g}"
    target = f"≥ {row.least:,g}" if row.least else f"≤ {row.most:g}" if row.most else ""
    target += "" if row.met else ", **missed**"
    return f"| {row.work} | {row.ours} | {row.other} | {ratio} | {target} | {row.accuracy} |"


def _section(title: str, parts: list[Callable[[], Iterator[Row]]]) -> str:
    lines, skipped = (
        [f"## {title}", "", *([REMARKS[title]] if title in REMARKS else []), HEADER],
        [],
    )
    for part in parts:
        try:
            for row in part():
                lines.append(_line(row))
                print(lines[-1], flush=True)
        except (ImportError, FileNotFoundError) as error:
            skipped += [f"The rest of `{part.__name__}` was skipped: {error}.", ""]
            print(skipped[-2], flush=True)
    return "\n".join([*lines, "", *skipped]) + "\n"


def _introduction() -> str:
    installed = {x.name.lower(): x.version for x in importlib.metadata.distributions()}
    tools = ("JAX", "SciPy", "diffrax", "pyMOR", "opinf", "Numba", "CVXOPT", "py-mkl-pardiso")
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{x} {installed[x.lower()]}" for x in tools if x.lower() in installed]
    return INTRODUCTION.format(machine=_processor(), versions=", ".join(versions))


def main(names: list[str]) -> None:
    parts = {part.__name__: part for each in SECTIONS.values() for part in each}
    if names and set(names) <= set(parts):
        _section("", [parts[name] for name in names])
        return
    if not set(names) <= set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}. The parts are: {', '.join(parts)}.")
    page = ROOT / "docs" / "performance.md"
    old = re.split(r"^(?=## )", page.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    texts = {text.splitlines()[0].removeprefix("## "): text for text in old}
    texts |= {title: _section(title, SECTIONS[title]) for title in names or SECTIONS}
    sections = [texts[title].rstrip() + "\n" for title in SECTIONS if title in texts]
    page.write_text("\n".join([_introduction(), *sections]), encoding="utf-8")


if __name__ == "__main__":
    # Many of the models are poor, or are run outside their training, on purpose.
    warnings.simplefilter("ignore", sj.SymjaxWarning)
    main(sys.argv[1:])
