"""Checks of the sizes that a file declares, made before anything is allocated."""

import math
import os
from collections.abc import Sequence
from io import BufferedIOBase
from pathlib import Path

from symjax.formats.variable import Refusal, damaged

GIB = 2**30
ASSUMED_MEMORY = 64 * GIB
# A sparse matrix costs memory for each row, however few entries the file holds.
MAX_EMPTY_SPARSE_SIDE = 10_000_000
# Text is held several times over while it is parsed.
TEXT_OVERHEAD = 8
MAX_DEFLATE_RATIO = 1032


def memory() -> int:
    """Return the bytes that this process may use, or an assumed figure where nothing says."""
    try:
        import resource

        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY
    limits = [physical, resource.getrlimit(resource.RLIMIT_AS)[0], *cgroup_limits()]
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limits of this process's control groups, by which Linux confines it.

    A group is also bound by the limits of those above it. In a container the top one is its own.
    """
    limits = []
    for line in _system_text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            folder, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            folder, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        limits += [_system_text(root / folder / each / name) for each in (own, *own.parents)]
    return [int(limit) for limit in limits if limit.isdecimal()]


def _system_text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def check_dense(shape: Sequence[int]) -> None:
    """Refuse a shape that could not be held as float64."""
    if min(shape, default=0) < 0:
        raise damaged(f"it declares the shape {tuple(shape)}")
    needed = 8 * math.prod(shape)
    if needed > memory():
        raise Refusal(
            f"it declares the shape {tuple(shape)}, which needs {needed // GIB:,} GiB; this "
            f"computer has {memory() // GIB} GiB. If the size is right, export a part of the "
            "data; if not, the file is damaged."
        )


def check_sparse(shape: Sequence[int], entries: int) -> None:
    """Refuse a sparse matrix whose sides are out of all proportion to its entries."""
    if min(*shape, entries) < 0:
        raise damaged(f"it declares the shape {tuple(shape)} with {entries} entries")
    if max(shape) > max(MAX_EMPTY_SPARSE_SIDE, entries):
        raise Refusal(
            f"it declares the shape {tuple(shape)} for {entries} entries; a side longer than "
            f"{MAX_EMPTY_SPARSE_SIDE:,} needs at least as many entries. Correct the declared size."
        )


def read_text_bytes(stream: BufferedIOBase) -> bytes:
    """Read a stream of unknown length, stopping once it is too long to parse."""
    limit = memory() // TEXT_OVERHEAD
    blocks, total = [], 0
    while block := stream.read(2**22):
        total += len(block)
        if total > limit:
            raise Refusal(
                f"it holds more than {limit:,} bytes of text, too much to parse in this "
                "computer's memory. Save it as .npy or HDF5."
            )
        blocks.append(block)
    return b"".join(blocks)
