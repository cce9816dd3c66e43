"""Groups, and what is refused."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symjax as sj
from symjax.solids.mesh import Mesh

STEEL = sj.StVenantKirchhoff(210e9, 0.3, 7800)


def tagged():
    """Two unit bricks, as Gmsh writes them. The tag 1 marks both a face and a volume."""
    box = sj.examples.box_mesh((2, 1, 1), (2, 1, 1))
    bricks = box.cells[0].data
    return meshio.Mesh(
        box.points,
        [("quad", bricks[:1, [0, 3, 7, 4]]), ("hexahedron", bricks[[0, 1, 1]])],
        cell_data={"gmsh:physical": [[1], [1, 1, 2]], "gmsh:geometrical": [[1], [1, 1, 1]]},
        field_data={"wall": np.array([1, 2]), "tip": np.array([2, 3])},
    )


def shares(mesh, group):
    (cells, *_), *others = mesh.faces.take(mesh.faces_of(group))
    assert not others
    return np.bincount(cells.nodes.ravel(), cells.shares().ravel(), len(mesh.points))


def test_groups_of_a_file_by_tag_name_and_function(tmp_path, capsys):
    meshio.write(tmp_path / "a.msh", tagged(), "gmsh22", binary=False)
    capsys.readouterr()
    mesh = Mesh(tmp_path / "a.msh")
    assert capsys.readouterr().out == "" and len(mesh.blocks[0].nodes) == 2
    for wall in (1, "wall", lambda x: x[:, 0] == 0):
        assert_array_equal(mesh.nodes_of(wall), mesh.points[:, 0] == 0)
        assert_allclose(shares(mesh, wall), (mesh.points[:, 0] == 0) / 4)
    for tip in (2, "tip", lambda x: x[:, 0] > 1):
        assert_array_equal(mesh.cells_of(tip)[0], [False, True])
    assert mesh.cells_of(1)[0].all()
    # The face between the bricks is no boundary, so five of the six remain.
    assert shares(mesh, "tip").sum() == pytest.approx(5)


def test_a_plane_mesh_may_be_clockwise_as_a_whole():
    mesh = sj.examples.box_mesh((2, 1), (3, 1), "quad")
    mesh.cells[0].data[:] = mesh.cells[0].data[:, ::-1].copy()
    assert Mesh(mesh).blocks[0].shares().sum() == pytest.approx(2)
    mesh.cells[0].data[1] = mesh.cells[0].data[1, ::-1].copy()
    with pytest.raises(ValueError, match="1 of the 3 quad elements is inverted"):
        Mesh(mesh)


def changed(**cells):
    return meshio.Mesh(tagged().points, [(name, np.array(x)) for name, x in cells.items()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": 7}, r"no group 7. It has 'wall', 'tip', 1 \(hexahedron\), 1 \(quad\), 2"),
        ({"fixed": "Wall"}, "no group 'Wall'. It has 'wall'"),
        ({"fixed": lambda x: x[:, 0] > 5}, r"holds no node.*to \(2, 1, 1\)"),
        ({"fixed": lambda x: x[:, 0]}, "one boolean for each row"),
        (
            {"loads": sj.Traction(lambda x: x[:, 0] == 1, (1, 0, 0))},
            "no whole face on the boundary",
        ),
        ({"loads": sj.PointLoad(1, (1, 0))}, "has 3 components"),
        ({"material": {"tip": STEEL}}, r"no material, the first at \(0.5, 0.5, 0.5\)"),
        ({"material": {1: STEEL, 2: STEEL}}, "several materials"),
        ({"material": {"wall": STEEL}}, "holds no element"),
        ({"material": sj.PlaneStress(STEEL)}, "needs a plane mesh"),
        ({"mesh": changed(tetra=[[0, 4, 2, 1], [0, 2, 4, 3]])}, "inverted.*element 1, counted"),
        ({"mesh": changed(tetra=[[0, 1, 2, 3]])}, "inverted or flat"),
        ({"mesh": changed(pyramid=[[0, 4, 6, 2, 1]])}, "has pyramid cells.*tetra10"),
        ({"mesh": changed(triangle=[[0, 4, 3]])}, "There are no shells"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.solid(**{"mesh": tagged(), "material": STEEL} | options)


def test_a_file_that_is_no_mesh_does_not_end_the_program(tmp_path):
    (tmp_path / "a.msh").write_text("nodes\n")
    with pytest.raises(ValueError, match="meshio cannot read this"):
        sj.solid(tmp_path / "a.msh", STEEL)


def test_bad_materials_are_refused():
    with pytest.raises(ValueError, match="poisson must lie between -1 and 0.5"):
        sj.NeoHookean(1e6, 0.5, 1000)
    with pytest.raises(TypeError, match="give solid a function of args"):
        sj.NeoHookean("young", 0.3, 1000)
    with pytest.raises(TypeError, match="the material is a function of them"):
        sj.solid(tagged(), STEEL, args={"young": 1.0})
    with pytest.raises(ValueError, match="by different factors"):
        sj.solid(tagged(), lambda x: {"tip": sj.NeoHookean(1, 0, x), left: STEEL}, args=2.0)


def left(x):
    return x[:, 0] < 1
