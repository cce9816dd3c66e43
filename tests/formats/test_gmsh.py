"""Gmsh's MSH files, written here from its manual."""

import codecs
import struct

import numpy as np
import pytest

from symjax.solids.mesh import Mesh
from tests.formats.cells import CELLS, assert_is_reference, nodes, read

BRICK = (
    "000 200 220 020 002 202 222 022 100 010 001 210 201 120 221 021 102 012 212 122 "
    "110 101 011 211 121 112 111"
)
ORDERS = {
    "tetra10": (11, nodes("000 200 020 002 100 110 010 001 011 101")),
    "wedge15": (18, nodes("000 200 020 002 202 022 100 010 001 110 201 021 102 012 112")),
    "hexahedron20": (17, nodes(BRICK)[:20]),
    "hexahedron27": (12, nodes(BRICK)),
}
NAMES = '$PhysicalNames\n2\n2 5 "the base"\n2 6 "walls"\n$EndPhysicalNames\n'


def msh(version, order, **sections):
    """Return a file, as text if it has no byte `order`. A row is text, or a format and numbers."""

    def row(each):
        if isinstance(each, str):
            return f"{each}\n".encode()
        if order:
            return struct.pack(order + each[0], *each[1:])
        return " ".join(map(str, each[1:])).encode() + b"\n"

    head = [f"{version} {int(bool(order))} 8", *[("i", 1)] * bool(order)]
    return (
        b"".join(
            row(f"${name}") + b"".join(map(row, rows)) + b"\n" * bool(order) + row(f"$End{name}")
            for name, rows in {"MeshFormat": head, **sections}.items()
        )
        + NAMES.encode()
    )


def version_2(order, points, elements):
    """Elements are a type, tags and nodes. Nodes are numbered 10, 20, ..."""
    rows = []
    for i, (kind, tags, listed) in enumerate(elements, start=1):
        values = [kind, 1, len(tags), i] if order else [i, kind, len(tags)]
        rows.append((f"{len(values + tags + listed)}i", *values, *tags, *listed))
    placed = [("i3d", 10 * i, *x) for i, x in enumerate(points.tolist(), start=1)]
    return msh(2.2, order, Nodes=[str(len(points)), *placed], Elements=[str(len(rows)), *rows])


def version_4(order, tag=1, **more):
    """A tetrahedron in no group, whose base is in two. The nodes of that are parametric."""
    box = (0.0,) * 6
    return msh(
        4.1,
        order,
        Entities=[("4Q", 0, 0, 1, 1), ("i6dQ2iQ", 1, *box, 2, 5, -6, 0), ("i6d2Q", 1, *box, 0, 0)],
        **more,
        Nodes=[
            ("4Q", 2, 4, 1, 9),
            ("3i4Q", 2, 1, 1, 3, 9, 2, 5),
            *(("5d", *x, 0.5, 0.5) for x in CELLS["tetra"][:3].tolist()),
            ("3i2Q3d", 3, tag, 0, 1, 1, 0, 0, 2),
        ],
        Elements=[
            ("4Q", 2, 2, 1, 2),
            ("3i5Q", 2, 1, 2, 1, 1, 9, 2, 5),
            ("3i6Q", 3, tag, 4, 1, 2, 9, 2, 5, 1),
        ],
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.msh"


@pytest.mark.parametrize("order", ["", "<", ">"])
@pytest.mark.parametrize("name", ORDERS)
def test_order_of_nodes(path, name, order):
    kind, points = ORDERS[name]
    listed = list(range(10, 10 * len(points) + 1, 10))
    mesh = read(path, version_2(order, points, [(kind, [1, 1], listed)]))
    assert_is_reference(mesh, name)
    assert mesh.numbers is None and (mesh.points == points).all()


@pytest.mark.parametrize(
    "content",
    [
        version_4(""),
        version_4("<"),
        version_4(">"),
        codecs.BOM_UTF8 + version_4("").replace(b"\n", b"\r\n"),
        version_4("").decode().encode("utf-16"),
    ],
    ids=["text", "little", "big", "marked", "wide"],
)
def test_entity_in_two_groups_beside_one_in_none(path, content):
    path.write_bytes(content)
    mesh = Mesh(path)
    assert (mesh.points == CELLS["tetra"]).all()
    for group in (5, 6, "the base", "walls"):
        assert mesh.nodes_of(group).tolist() == [True, True, True, False]
        (patch,) = mesh.faces.take(mesh.faces_of(group))
        assert patch.cells.shares().sum() == pytest.approx(2)


def test_name_of_groups_in_two_dimensions(path):
    elements = [(1, [5, 1], [10, 20]), (15, [6, 1], [40]), (4, [], [10, 20, 30, 40])]
    names = b'1 5 "held"\n0 6 "held"'
    content = version_2("", CELLS["tetra"], elements)
    path.write_bytes(content.replace(b'2 5 "the base"\n2 6 "walls"', names))
    assert Mesh(path).nodes_of("held").tolist() == [True, True, False, True]


def test_partitions_have_their_own_groups_and_must_all_be_there(path):
    def partitioned(count):
        parts = [("3iQi6dQiQ", 2 + i, 3, 1, 1, 1 + i, *[0.0] * 6, 1, 7, 0) for i in range(count)]
        return version_4("", 2, PartitionedEntities=[("6Q", count, 0, 0, 0, 0, count), *parts])

    assert read(path, partitioned(1)).tags[-1].tolist() == [7]
    with pytest.raises(ValueError, match="only a part of a partitioned mesh"):
        read(path, partitioned(2))
    with pytest.raises(ValueError, match="only a part of a partitioned mesh"):
        read(path, version_2("", CELLS["tetra"], [(4, [1, 1, 1, 2], [10, 20, 30, 40])]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"4.1 0", b"5.0 0", "version 5"),
        (b"3 1 4 1 2", b"3 1 29 1 2", r"\$Elements on line 17 .* type 29"),
        (b"9 2 5 1\n", b"9 2 5 3\n", "names node 3"),
        (b"1 3 9 2 5", b"1 3 9 2 2", "node 2 twice"),
        (b"2 4 1 9", b"2 4 1 x", r"line 10 \('2 4 1 x'\) in \$Nodes"),
        (b"2 2 1 2\n", b"1 2 1 2\n", "holds more than it declares"),
        (b"3 1 4 1 2", b"3 1 4 1000000000000 2", "holds less than it declares"),
    ],
)
def test_faults_are_named(path, old, new, message):
    with pytest.raises(ValueError, match=f"a.msh: .*{message}"):
        read(path, version_4("").replace(old, new))


@pytest.mark.parametrize("order", ["", "<"])
def test_a_cut_file_is_refused(path, order):
    whole = version_4(order)
    for length in np.arange(len("$MeshFormat"), whole.index(b"$EndElements"), 5):
        with pytest.raises(ValueError, match="a.msh: "):
            read(path, whole[:length])
