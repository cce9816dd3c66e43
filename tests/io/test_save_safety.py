"""A write never harms an earlier file, and a bad file never gives a wrong model."""

import errno
import functools
import io
import json
import operator
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import symjax as sj
from symjax.io.atomic import atomic_write

FOLDER = Path(__file__).parent / "format_1"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.symjax"


def basis(scale):
    return sj.Basis(scale * np.eye(2))


def test_overwrites_only_when_asked(path):
    sj.save(path, basis(1.0))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        sj.save(path, basis(2.0))
    assert sj.load(path).matrix[0, 0] == 1
    sj.save(str(path), basis(2.0), overwrite=True)
    assert sj.load(str(path)).matrix[0, 0] == 2
    assert list(path.parent.iterdir()) == [path]


def no_links(*_):
    raise OSError(errno.EPERM, "no hard links here")


@pytest.mark.parametrize("link", [os.link, no_links])
def test_file_that_appears_during_the_write_is_kept(path, link, monkeypatch):
    monkeypatch.setattr(os, "link", link)
    with pytest.raises(FileExistsError), atomic_write(path, overwrite=False) as stream:
        stream.write(b"slow")
        with atomic_write(path, overwrite=False) as rival:
            rival.write(b"quick")
    assert path.read_bytes() == b"quick"
    assert list(path.parent.iterdir()) == [path]


@posix
def test_permissions_are_those_of_any_new_file_and_survive_overwriting(path, tmp_path):
    (plain := tmp_path / "plain").touch()
    sj.save(path, basis(1.0))
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    sj.save(link, basis(2.0), overwrite=True)
    assert path.stat().st_mode & 0o777 == 0o640
    assert link.is_symlink() and sj.load(path).matrix[0, 0] == 2


def test_impossible_places(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        sj.save(tmp_path / "missing" / "a.symjax", basis(1.0))
    with pytest.raises(IsADirectoryError, match="name of a file"):
        sj.save(tmp_path, basis(1.0), overwrite=True)
    with pytest.raises(FileNotFoundError, match="no such file"):
        sj.load(tmp_path / "a.symjax")
    with pytest.raises(ValueError, match="a folder"):
        sj.load(tmp_path)


STALLING_WRITER = """
import sys, numpy as np, symjax as sj
write = np.lib.format.write_array
def write_and_stall(*args, **kwargs):
    write(*args, **kwargs)
    print("midway", flush=True)
    sys.stdin.read()
np.lib.format.write_array = write_and_stall
sj.save(sys.argv[1], sj.Basis(np.ones((1000, 100)), np.ones(1000)), overwrite=True)
"""


def test_killing_the_writer_leaves_the_earlier_file_whole(path):
    sj.save(path, basis(1.0))
    before = path.read_bytes()
    command = [sys.executable, "-c", STALLING_WRITER, path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(sj.__file__).parents[1], **pipes) as writer:
        assert writer.stdout.readline().strip() == b"midway"
        writer.kill()
    assert path.read_bytes() == before
    (partial,) = path.parent.glob(".*.tmp")
    assert partial.stat().st_size > 700_000
    with pytest.raises(ValueError, match="truncated"):
        sj.load(partial)


def test_every_truncation_is_reported(path):
    whole = (FOLDER / "basis.symjax").read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="saved.symjax: the file is damaged: it is truncated"):
            sj.load(path)


def test_a_changed_byte_is_reported_or_changes_nothing(path):
    sj.save(path, basis(3.0))
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            loaded = sj.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert loaded.matrix.tolist() == [[3, 0], [0, 3]] and loaded.method == "given"


def test_files_of_other_programs(path):
    arrays = io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    for content in (arrays.getvalue(), pickle.dumps([1]), b"1,2\n3,4\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a file that symjax saved"):
            sj.load(path)


def edited(path, place=None, value=None, members=None, method=zipfile.ZIP_STORED):
    """Write a copy of a model with one entry, or some members, changed, and valid checksums."""
    with zipfile.ZipFile(FOLDER / "sampled.symjax") as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(contents["symjax.json"])
    if place:
        *parents, last = (int(key) if key.lstrip("-").isdigit() else key for key in place.split())
        functools.reduce(operator.getitem, parents, document)[last] = value
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in (
            contents | {"symjax.json": json.dumps(document)} | (members or {})
        ).items():
            archive.writestr(name, data)
    return path


NODES = "content sampled 0 density nodes"


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("version", 99, "format version 99.*Upgrade symjax"),
        ("version", "1", "version is not a whole number"),
        ("kind", "system", "not one of basis, trajectory, model"),
        ("content", {}, "content has no entry"),
        ("content n", 5, "has 8 rows, not 10"),
        ("content structure shape", [2, 3], r"structure has shape \(2, 3\), not \(2, 2\)"),
        ("content structure file", "arrays/99.npy", "arrays/99.npy cannot be read"),
        ("content structure dtype", "object", "not one of bool"),
        ("content basis matrix shape", [8, 10**12], "does not hold the declared"),
        ("content sampled 0 weights", None, "neither weights nor tests"),
        ("content args dict 0 0", "z", "out of order"),
        ("content coefficients outputs 0", 99, "out of range"),
        (f"{NODES} -1 op", "os.system", "operation 'os.system'.*does not know"),
        (f"{NODES} -1 op", "foreign", "operation 'foreign'.*does not know"),
        (f"{NODES} -1 operands", [99], "operands.0. is 99, which is out of range"),
        (f"{NODES} -1 operands", [], "not a valid use"),
        (f"{NODES} -1 params", {"surprise": 1}, "not a valid use"),
        (f"{NODES} -1 shape", [3], r"declares the shape \(3,\)"),
        (f"{NODES} -1 shape", [10**9, 10**9], "exceeds this computer's memory"),
        (f"{NODES} 0 params index", 7, "out of range"),
        (f"{NODES} 0 shape", [2], "does not have the shape and type of input 0"),
    ],
)
def test_inconsistent_description_is_refused(path, place, value, message):
    with pytest.raises(ValueError, match=message):
        sj.load(edited(path, place, value))


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_array_of_objects_is_not_unpickled(path):
    members = {"arrays/0.npy": npy(np.full((8, 2), None))}
    with pytest.raises(ValueError, match="does not hold the declared float64 array"):
        sj.load(edited(path, members=members))


def test_lookup_out_of_range_is_refused(path):
    lookup = {"file": "far.npy", "dtype": "int32", "shape": [1]}
    members = {"far.npy": npy(np.array([5], "int32"))}
    with pytest.raises(ValueError, match="lookups holds an index that is out of range"):
        sj.load(edited(path, "content sampled 0 lookups 0", lookup, members))


def test_file_larger_than_memory_is_refused_before_reading(monkeypatch):
    monkeypatch.setattr("symjax.io.saved.archive.memory", lambda: 1000)
    with pytest.raises(ValueError, match="Load it on a larger one"):
        sj.load(FOLDER / "basis.symjax")


def test_compressed_copy_with_an_unknown_entry_loads(path):
    assert sj.load(edited(path, "remark", "added later", method=zipfile.ZIP_DEFLATED)).dim == 2
