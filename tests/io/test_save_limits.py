"""A file cannot ask for unbounded time or memory, and saving it again loses nothing."""

import json
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest

import symjax as sj
from symjax.cli import main
from symjax.formats.dofs import Dofs
from symjax.formats.limits import cgroup_limits
from symjax.io.saved.files import load_file, write_file
from tests.io.test_save_safety import FOLDER, npy

MEMORY = 2**30


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("symjax.io.saved.archive.memory", lambda: MEMORY)
    return tmp_path / "saved.symjax"


def rewritten(source, path, change, members=None, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(source) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(contents["symjax.json"]))
    contents |= {"symjax.json": json.dumps(document)} | (members or {})
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return path


def node(op, shape, operands=(), **params):
    return {"op": op, "operands": operands, "params": params, "shape": shape, "dtype": "float64"}


def ones(*shape):
    return node("literal", shape, value=1.0)


def with_nodes(path, make):
    """Add the nodes that `make` gives, from the position of the first, to a graph of a model."""

    def change(document):
        nodes = document["content"]["coefficients"]["nodes"]
        nodes += make(len(nodes))

    return rewritten(FOLDER / "sampled.symjax", path, change)


def mapped(first, rows, width):
    body = {"nodes": [node("input", (), index=0), ones(width)], "outputs": [0]}
    return [ones(rows), node("map", (rows,), [first], body=body, mapped=[True])]


def test_one_large_node_loads(path):
    assert sj.load(with_nodes(path, lambda _: [ones(MEMORY // 32)])).dim == 2


def test_table_that_rows_share_counts_once(path):
    def make(first):
        body = {"nodes": [node("input", (), index=0), node("input", (2**15,), index=1)]}
        options = {"body": body | {"outputs": [0]}, "mapped": [True, False]}
        return [ones(2**15), node("map", (2**15,), [first, first], **options)]

    assert sj.load(with_nodes(path, make)).dim == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda _: [ones(MEMORY // 32)] * 5,
        lambda first: mapped(first, 2**15, 2**15),
        lambda _: [ones(MEMORY, 0)],
    ],
    ids=["together", "for each row", "empty"],
)
def test_nodes_share_one_budget(path, make):
    with pytest.raises(ValueError, match="coefficients.nodes.*exceeds this computer's memory"):
        sj.load(with_nodes(path, make))


def test_arithmetic_is_bounded(path):
    n = 2**22
    options = {"window_strides": [1], "padding": [[0, 0]], "lhs_dilation": [1], "rhs_dilation": [1]}

    def make(first):
        product = node("convolve", (1, 1, n + 1), [first, first + 1], numbers=[[0, 1, 2]] * 3)
        product["params"] |= options
        return [ones(1, 1, 2 * n), ones(1, 1, n), product]

    with pytest.raises(ValueError, match=r"takes 1.76e\+13 operations"):
        sj.load(with_nodes(path, make))


def test_each_use_of_an_array_counts(path, monkeypatch):
    monkeypatch.setattr("symjax.io.saved.archive.memory", lambda: 2**23)
    use = {"file": "large.npy", "dtype": "float64", "shape": [2**17]}

    def change(document):
        document["content"]["coefficients"]["arrays"] += [use] * 10

    rewritten(FOLDER / "sampled.symjax", path, change, {"large.npy": npy(np.zeros(2**17))})
    with pytest.raises(ValueError, match="arrays.*exceeds this computer's memory"):
        sj.load(path)


def test_great_compression_is_refused(path):
    members = {"zeros": bytes(2**25)}
    rewritten(FOLDER / "basis.symjax", path, lambda _: None, members, zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="compressed .* to 1.*zip -0"):
        sj.load(path)


@pytest.mark.parametrize(("name", "value"), [("stages", 3), ("substeps", 10**9)])
def test_steps_of_a_learned_model_are_bounded(path, name, value):
    source = FOLDER.parent / "format_4" / "learned.symjax"
    rewritten(source, path, lambda document: document["content"]["learned"].update({name: value}))
    with pytest.raises(ValueError, match=f"{name} is {value}, which is out of range"):
        sj.load(path)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "1000\n"}, [1000]),
        ("0::/a/b", {"a/memory.max": "700", "a/b/memory.max": "max"}, [700]),
        ("5:cpu:/c\n4:memory:/host/c", {"memory/memory.limit_in_bytes": "500"}, [500]),
        ("", {}, []),
    ],
)
def test_limits_of_a_container(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path) == expected


def oscillator():
    system = sj.HamiltonianSystem(lambda q, p: jnp.sum(q**2 + p**2) / 2, n=1)
    return sj.reduce(system, None, basis=np.eye(2), hyper=None)


def test_endless_default_run_loads_but_is_not_started(path, capsys):
    write_file(path, oscillator(), False, sj.Scenario([1.0, 0], dt=0.5, t_end=5e11))
    assert load_file(path).run.grid.steps == 10**12
    assert main(["run", str(path)]) != 0
    assert "1e+12 steps" in "".join(capsys.readouterr())
    assert main(["run", str(path), "--t-end", "2"]) == 0


def test_default_run_of_more_steps_than_a_number_holds(path, tmp_path):
    write_file(path, oscillator(), False, sj.Scenario([1.0, 0], dt=0.5, t_end=1))
    times = {"dt": 1e-300, "t_end": 1e300}
    with pytest.raises(ValueError, match="times that do not fit"):
        sj.load(rewritten(path, tmp_path / "other", lambda x: x["run"].update(times)))


def test_saving_again_keeps_the_run_and_the_map(path):
    run = sj.Scenario([1.0, 2.0], dt=0.25, t_end=3, save_every=2)
    write_file(path, oscillator(), False, run, Dofs([17], [3]))
    rom = sj.load(path)
    assert jax.tree.structure(rom) == jax.tree.structure(sj.load(path))
    sj.save(path, pickle.loads(pickle.dumps(eqx.filter_jit(lambda x: x)(rom))), overwrite=True)
    saved = load_file(path)
    assert (saved.run.dt, saved.run.t_end, saved.run.save_every) == (0.25, 3, 2)
    assert saved.run.x0.tolist() == [1, 2]
    assert saved.places.dofs.index(17, "z") == 0


def test_saving_again_keeps_the_mesh(path):
    points, cells = np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]]
    body = sj.solid(meshio.Mesh(points, [("tetra", cells)]), sj.StVenantKirchhoff(1, 0.3, 1))
    sj.save(path, sj.reduce(body, None, basis=np.kron(np.eye(2), np.eye(12, 1)), hyper=None))
    sj.save(path, sj.load(path), overwrite=True)
    dofs, mesh = load_file(path).places
    assert (mesh.points == points).all() and mesh.cells[0][1].tolist() == cells
    assert dofs.index(2, "y") == 4
