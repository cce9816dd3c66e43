"""Timing a program in a new process, with no compilation cache."""

import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.timing import ROOT, Timing

FIRST_RELEASE, SECOND_RELEASE = "85344fa", "cd4b2a4"
# A process inherits the peak memory of its parent, so a small one starts the program.
MEASURING = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
seconds = time.perf_counter() - start
print(f"\\n{seconds} {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}", file=sys.stderr)
"""


def process(*arguments: str, source: Path = ROOT) -> Timing:
    """Run Python on the package in `source`. The result is what it prints."""
    settings = {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", MEASURING, sys.executable, "-Wignore", *arguments]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | settings, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stderr.splitlines()[-1].split())
    return Timing(done.stdout, seconds, memory=peak * (1 if sys.platform == "darwin" else 1024))


def new_process(*arguments: str, source: Path = ROOT) -> Timing:
    """Do the same for a program that prints JSON."""
    made = process(*arguments, source=source)
    return made._replace(result=json.loads(made.result))


def in_turn(*programs: Callable[[], Timing], rounds: int = 3) -> list[Timing]:
    """Return the quickest run of each. They take turns, so a busy spell favours none."""
    runs = [[program() for program in programs] for _ in range(rounds)]
    return [min(each, key=lambda x: x.seconds) for each in zip(*runs, strict=True)]


def in_new_process(module: str, function: str, *arguments: object) -> Timing:
    call = f"from benchmarks.{module} import {function} as f; import json"
    return new_process("-c", f"{call}; print(json.dumps(f(*{arguments!r})))")


@contextlib.contextmanager
def release(commit: str) -> Iterator[Path]:
    """Yield a folder with the package as it was at a commit."""
    command = ["git", "archive", commit, "symjax"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise FileNotFoundError(f"this clone does not have the commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)
