"""Reference cells, with the coordinates of their nodes as the manuals of the formats draw them."""

import numpy as np

from symjax.formats.meshes.read import read_mesh


def nodes(text):
    """Return points from words of three digits."""
    return np.array([[float(digit) for digit in word] for word in text.split()])


# In the order of VTK and Abaqus.
TETRA10 = nodes("000 200 020 002 100 110 010 001 101 011")
WEDGE15 = nodes("000 200 020 002 202 022 100 110 010 102 112 012 001 201 021")
BRICK27 = nodes(
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
CELLS = {
    "tetra": TETRA10[:4],
    "tetra10": TETRA10,
    "wedge": WEDGE15[:6],
    "wedge15": WEDGE15,
    "hexahedron": BRICK27[:8],
    "hexahedron20": BRICK27[:20],
    "hexahedron27": BRICK27,
}


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_mesh(path)


def assert_is_reference(mesh, name):
    (block,) = mesh.blocks
    assert block.type == name
    np.testing.assert_array_equal(mesh.points[block.nodes], [CELLS[name]])
