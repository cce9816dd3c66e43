"""MED, XDMF, and the formats that meshio reads."""

import h5py
import meshio
import numpy as np
import pytest

import symjax as sj
from symjax.formats.meshes.read import read_mesh
from symjax.solids.mesh import Mesh
from tests.formats.cells import CELLS, assert_is_reference, nodes, read

# Seen from the other corners, MED's first face runs clockwise.
MED_BRICK = nodes(
    "000 020 220 200 002 022 222 202 010 120 210 100 012 122 212 102 001 021 221 201 "
    "110 011 121 211 101 112 111"
)
MED_TETRA = nodes("000 020 200 002 010 110 100 001 011 101")
MED_WEDGE = nodes("000 020 200 002 022 202 010 110 100 012 112 102 001 021 201")
MED = {
    "tetra": ("TE4", MED_TETRA[:4]),
    "tetra10": ("T10", MED_TETRA),
    "wedge": ("PE6", MED_WEDGE[:6]),
    "wedge15": ("P15", MED_WEDGE),
    "hexahedron": ("HE8", MED_BRICK[:8]),
    "hexahedron20": ("H20", MED_BRICK[:20]),
    "hexahedron27": ("H27", MED_BRICK),
}


def write_med(path, key, points):
    with h5py.File(path, "w") as file:
        file.create_group("ENS_MAA/part").attrs.update(DIM=3, ESP=3)
        step = file.create_group("ENS_MAA/part/step")
        step["NOE/COO"], step["NOE/FAM"] = points.T.ravel(), points[:, 2] == 0
        step[f"MAI/{key}/NOD"], step[f"MAI/{key}/FAM"] = np.arange(len(points)) + 1, [-1]
        for place, number, names in [("ELEME", -1, ["steel", "all"]), ("NOEUD", 1, ["base"])]:
            family = file.create_group(f"FAS/part/{place}/family")
            family.attrs["NUM"] = number
            family["GRO/NOM"] = np.array([list(x.ljust(80).encode()) for x in names], np.int8)
    return path


@pytest.mark.parametrize("name", MED)
def test_order_of_nodes_in_med(tmp_path, name):
    assert_is_reference(read_mesh(write_med(tmp_path / "a.med", *MED[name])), name)


def test_families_of_med_are_named_groups(tmp_path):
    mesh = Mesh(write_med(tmp_path / "a.med", *MED["tetra"]))
    assert mesh.cells_of("steel")[0].all() and mesh.cells_of("all")[0].all()
    assert mesh.nodes_of("base").tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match="MAI/POE"):
        read_mesh(write_med(tmp_path / "a.med", "POE", MED_TETRA))


@pytest.mark.parametrize("suffix", ["med", "xdmf", "vtu", "vtk", "bdf", "msh", "mesh", "dat"])
def test_what_meshio_writes_is_read(tmp_path, suffix):
    meshio.Mesh(CELLS["hexahedron"], [("hexahedron", [range(8)])]).write(tmp_path / f"a.{suffix}")
    assert_is_reference(read_mesh(tmp_path / f"a.{suffix}"), "hexahedron")


def numbers(values):
    return " ".join(map(str, np.ravel(values)))


def vtu(points, *pieces):
    """Each piece is a cell of a type, on all points."""

    def array(name, kind, values, width=1):
        head = f'Name="{name}" type="{kind}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{numbers(values)}</DataArray>"

    text, n = "", len(points)
    for types in pieces:
        cells = array("connectivity", "Int64", list(range(n)) * len(types))
        cells += array("offsets", "Int64", n * np.arange(1, len(types) + 1))
        text += f'<Piece NumberOfPoints="{n}" NumberOfCells="{len(types)}">'
        text += f"<Points>{array('x', 'Float64', points, 3)}</Points>"
        text += f"<Cells>{cells}{array('types', 'UInt8', types)}</Cells></Piece>"
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{text}</UnstructuredGrid></VTKFile>'


@pytest.mark.parametrize("points", [CELLS["wedge"], MED_WEDGE[:6]])
def test_vtk_wedge_of_either_handedness(tmp_path, points):
    assert_is_reference(read(tmp_path / "a.vtu", vtu(points, [13])), "wedge")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.vtu", vtu(CELLS["tetra"], [10], [10]), "last of its 2 pieces"),
        ("a.vtu", vtu(CELLS["hexahedron"], [12, 11]), "type 11"),
        ("a.vtu", vtu(CELLS["wedge15"], [26]), "its wedge15 cells"),
        ("a.vtu", '<VTKFile type="PolyData"/>', "Expected type UnstructuredGrid, found PolyData"),
        ("a.mesh", "MeshVersionFormatted 2\nTetrahedraP2\n0\n", "TetrahedraP2"),
        ("a.msh", "(2 3)\n(13 (0 1 4 0))\n", "Fluent's cells by their faces"),
        ("a.msh", '(0 "never closed\n', "ends inside a section"),
    ],
    ids=["pieces", "voxel", "wedge15", "reason", "medit", "fluent", "cut"],
)
def test_nothing_is_left_out_in_silence(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name, content)


def test_xdmf_series_on_mixed_cells(tmp_path):
    def item(tag, attributes, values, kind="Float"):
        shape = f'Dimensions="{numbers(np.shape(values))}" DataType="{kind}" Precision="8"'
        return f"<{tag} {attributes}><DataItem {shape}>{numbers(values)}</DataItem></{tag}>"

    cells = [38, *range(10), 2, 2, 0, 1, 40, *range(15), 1, 1, 7, 38, *range(5, 15)]
    shape = item("Geometry", 'GeometryType="XYZ"', points := CELLS["wedge15"])
    shape += item("Topology", 'TopologyType="Mixed"', cells, "Int")
    shape += item("Attribute", 'Name="part" Center="Cell"', [1, 2, 3, 4, 5], "Int")
    fields = {t: item("Attribute", 'Name="u" Center="Node"', t * points) for t in (1, 3)}
    steps = "".join(f'<Grid>{shape}<Time Value="{t}"/>{x}</Grid>' for t, x in fields.items())
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    mesh = read(tmp_path / "a.xdmf", f'<Xdmf Version="3.0"><Domain>{series}</Domain></Xdmf>')
    assert [x.type for x in mesh.blocks] == ["tetra10", "line", "wedge15", "vertex"]
    assert [x.tolist() for x in mesh.tags] == [[1, 5], [2], [3], [4]]
    assert mesh.blocks[0].nodes[:, 0].tolist() == [0, 5] and mesh.blocks[3].nodes == 7
    snapshots = sj.read_snapshots(tmp_path / "a.xdmf")
    assert snapshots.ts.tolist() == [1, 3] and (snapshots[1] == 3 * points.ravel()).all()


def test_own_xdmf_of_two_quadratic_types_is_read(tmp_path):
    points = nodes("000 200 220 020 100 210 120 010 400 300 310")[:, :2]
    cells = [("quad8", [range(8)]), ("triangle6", [[1, 8, 2, 9, 10, 5]])]
    body = sj.solid(meshio.Mesh(points, cells), sj.PlaneStress(sj.StVenantKirchhoff(1, 0.3, 1)))
    start = np.concatenate([np.tile([0.5, 0], 11), np.zeros(22)])
    sj.write_xdmf(tmp_path / "a.xdmf", body, sj.simulate(body, start, dt=0.5, t_end=0.5))
    shift = np.tile([0.5, 0, 0], (2, 11))
    np.testing.assert_allclose(sj.read_snapshots(tmp_path / "a.xdmf"), shift, atol=1e-12)
