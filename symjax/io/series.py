"""Snapshots spread over several files: their order, and how they are joined."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from symjax.formats.variable import SnapshotBlock, listing
from symjax.io.orientation import increases

DATA_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mtx", ".csv", ".tsv", ".txt", ".dat")
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]\d+)?")


def files_in(folder: Path) -> list[Path]:
    """Return a folder's data files, in the order of the numbers in their names."""
    visible = [
        path
        for path in sorted(folder.iterdir())
        if not path.name.lower().startswith((".", "~", "readme")) and not path.is_dir()
    ]
    files = [x for x in visible if x.name.lower().removesuffix(".gz").endswith(DATA_SUFFIXES)]
    files = files or [x for x in visible if x.suffix.lower() in (".vtu", ".vtk", ".xlsx")]
    if not files:
        raise ValueError(
            f"{folder}: the folder has no file that ends in {listing(DATA_SUFFIXES)}. Pass another "
            "folder, or a list of the files."
        )
    patterns = dict.fromkeys(NUMBER.sub("*", path.name) for path in files)
    if len(patterns) > 1:
        raise ValueError(
            f"{folder}: the folder holds more than one series: {listing(patterns)}. Move the "
            "other files away, or pass a list of the files to read, in order."
        )
    return sorted(files, key=lambda path: [float(n) for n in NUMBER.findall(path.name)])


def join(files: Sequence[Path], blocks: Sequence[SnapshotBlock]) -> SnapshotBlock:
    """Stack the snapshots of several files, keeping the times if they make up one run."""
    if len(blocks) == 1:
        return blocks[0]
    size = blocks[0].states.shape[1]
    for path, block in zip(files, blocks, strict=True):
        if block.states.shape[1] != size:
            raise ValueError(
                f"{path}: its snapshots have {block.states.shape[1]} entries, but those of "
                f"{files[0].name} have {size}. Leave out or replace the file that is wrong."
            )
    states = np.concatenate([block.states for block in blocks])
    known = [block.times for block in blocks if block.times is not None]
    if len(known) < len(blocks):
        return SnapshotBlock(states, None, blocks[0].holds)
    times = np.concatenate(known)
    if increases(times):
        return SnapshotBlock(states, times, blocks[0].holds)
    if len(times) == len(files):
        at = int(np.argmax(np.diff(times) <= 0)) + 1
        raise ValueError(
            f"{files[at]}: its time {times[at]:g} does not follow the {times[at - 1]:g} of "
            f"{files[at - 1].name}. Pass a list of the files in the order of time."
        )
    return SnapshotBlock(states, None, blocks[0].holds)
