"""Timing a program in a new process, with no compilation cache."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import ROOT, Timing

FIRST_RELEASE = "85344fa"


def new_process(*arguments: str, source: Path = ROOT) -> Timing:
    """Run Python on the package in `source`. The result is what it prints, as JSON."""
    settings = {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        command, start = [sys.executable, "-Wignore", *arguments], time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return Timing(json.loads(done.stdout), time.perf_counter() - start)


def in_new_process(module: str, function: str, *arguments: object) -> Timing:
    call = f"from benchmarks.{module} import {function} as f; import json"
    return new_process("-c", f"{call}; print(json.dumps(f(*{arguments!r})))")


@contextlib.contextmanager
def first_release() -> Iterator[Path]:
    """Yield a folder with the package as it was first released."""
    command = ["git", "archive", FIRST_RELEASE, "symjax"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise FileNotFoundError(f"this clone does not have the commit {FIRST_RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
        yield Path(folder)
