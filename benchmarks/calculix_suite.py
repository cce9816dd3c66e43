"""Solve the decks of CalculiX's own test suite, and compare with the results that come with it.

    python -m benchmarks.calculix_suite [NAME ...]

A deck agrees if all its frequencies and displacements are within 1%. A displacement is measured
against the largest of its step. The suite is Debian's `calculix-ccx-test`, or `$CALCULIX_SUITE`.
"""

import collections
import gzip
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

import symjax as sj
from benchmarks.calculix_results import Field, Results, read_dat, read_frd
from symjax.formats.abaqus.cards import DeckError

SUITE = Path(os.environ.get("CALCULIX_SUITE", "/usr/share/doc/calculix-ccx-test/examples/test"))
TOLERANCE = 0.01


class Verdict(NamedTuple):
    word: str
    detail: str
    warned: bool = False


def names() -> list[str]:
    return sorted(path.name.partition(".")[0] for path in SUITE.glob("*.inp*"))


def judge(name: str) -> Verdict:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.SymjaxWarning)
        (path := Path(folder, f"{name}.inp")).write_text(_text(path.name))
        try:
            deck = sj.read_deck(path)
            if not deck.steps:
                return Verdict("refused", "no step computes anything")
            found = list(errors(deck, _stored(name))) or list(errors(deck, _computed(path)))
        except DeckError as error:
            causes = [x.partition(", at ")[0] for x in error.findings] or [str(error)]
            return Verdict("refused", "; ".join(causes).replace(f"{folder}/", ""))
        except (ValueError, sj.SimulationError) as error:
            return Verdict("refused", str(error).replace(f"{folder}/", ""))
    said = [
        str(x.message).replace(f"{folder}/", "") for x in caught if x.category is sj.SymjaxWarning
    ]
    if not found:
        return Verdict("solved", "there is nothing to compare with; install calculix-ccx")
    worst = float(np.max(found))
    detail = " ".join([f"{worst:.1e}", *dict.fromkeys(said)])
    return Verdict("agrees" if worst <= TOLERANCE else "differs", detail, bool(said))


def _text(name: str) -> str:
    if (packed := SUITE / f"{name}.gz").exists():
        return gzip.decompress(packed.read_bytes()).decode("latin-1")
    return (SUITE / name).read_text("latin-1") if (SUITE / name).exists() else ""


def _stored(name: str) -> Results:
    deck = _text(f"{name}.inp").upper().replace(" ", "")
    results = read_dat(_text(f"{name}.dat.ref"), not re.search("NODEPRINT.*GLOBAL=YES", deck))
    # With OUTPUT=3D the nodes are those of CalculiX's expansion into bricks.
    if results.fields or "OUTPUT=3D" in deck:
        return results
    return results._replace(fields=read_frd(_text(f"{name}.frd.ref")))


def _computed(path: Path) -> Results:
    """Run CalculiX for the displacements, where the suite keeps only stresses."""
    if shutil.which("ccx") is None:
        return Results([], [])
    text = re.sub(r"(?i),\s*OUTPUT\s*=\s*3D", "", path.read_text())
    path.write_text(re.sub(r"(?im)^\*END ?STEP", "*NODE FILE, OUTPUT=2D\nU\n*END STEP", text))
    subprocess.run(["ccx", path.stem], cwd=path.parent, capture_output=True, check=False)
    return Results([], read_frd(path.with_suffix(".frd").read_text()))


def errors(deck: Any, results: Results) -> Iterator[float]:
    spectra, fields = list(results.spectra), list(results.fields)
    for step in deck.steps:
        solution, start = step.solve(), step.setting.elapsed
        if step.kind == "frequency" and spectra:
            known, found = spectra.pop(0), solution.frequencies
            if len(known) != len(found):
                yield np.inf
            else:
                # CalculiX gives a rigid motion a small frequency.
                yield np.max(np.abs(found - known) / np.where(found, known, known.max()))
        elif step.kind == "harmonic" and fields:
            yield _harmonic_error(step, solution, fields)
        elif step.kind != "frequency":
            end, own = (start + step.period) * (1 + 1e-6), []
            while fields and (fields[0].time <= end or step is deck.steps[-1]):
                own.append(fields.pop(0))
            if step.kind == "static":
                own = [x for x in own if x.time >= end * (1 - 2e-6)]
                yield from _relative([(_at(step, solution, x), x.values) for x in own])
            elif own:
                q, ts = np.asarray(solution.q), start + np.asarray(solution.ts)
                own = [x for x in own if x.time <= ts[-1] * (1 + 1e-6)]
                curve = CubicSpline(ts, q)
                yield from _relative([(_at(step, curve(x.time), x), x.values) for x in own])


def _harmonic_error(step: Any, response: Any, fields: list[Field]) -> float:
    """CalculiX prints a real and an imaginary part, or for a periodic load one period."""
    count, pairs = len(fields) // len(response.frequencies), []
    for i, harmonic in enumerate(response.harmonics):
        own = fields[i * count : (i + 1) * count]
        if step.periodic:
            turns = np.exp(-2j * np.pi * np.arange(count) / count)
            known = 2j * np.tensordot(turns, [x.values for x in own], 1) / count
        else:
            known = own[0].values + 1j * own[1].values
        pairs.append((_at(step, harmonic, own[0]), known))
    fields.clear()
    return next(_relative(pairs))


def _at(step: Any, q: Any, field: Field) -> np.ndarray:
    """Return the displacements of a field's nodes, in its axes."""
    rows = {number: row for row, number in enumerate(step.system.node_numbers.tolist())}
    axes = step.model.local_axes if field.local else {}
    # CalculiX prints zeros for the numbers of a generated set that are no nodes.
    moved = np.vstack([step.system.displacements(q), np.zeros(3)])
    return np.array(
        [moved[i] @ axes.get(i, np.eye(3)) for i in (rows.get(x, -1) for x in field.nodes)]
    )


def _relative(pairs: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[float]:
    if pairs:
        found, known = (np.vstack(x) for x in zip(*pairs, strict=True))
        if known.any() or found.any():
            yield np.abs(found - known).max() / max(np.abs(known).max(), np.abs(found).max())


def main(chosen: list[str]) -> int:
    if not names():
        print(f"Skipped: CalculiX's suite is not in {SUITE}. Install calculix-ccx-test.")
        return 0
    verdicts = []
    for name in chosen or names():
        verdicts.append(verdict := judge(name))
        print(f"{name:24} {verdict.word:8} {verdict.detail}", flush=True)
    counts = collections.Counter(verdict.word for verdict in verdicts)
    silent = sum(x.word == "differs" and not x.warned for x in verdicts)
    print(f"{', '.join(f'{word}: {n}' for word, n in counts.items())}; differs silently: {silent}")
    return int(silent > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
