"""Small decks, written from a box."""

import numpy as np

import symjax as sj
from symjax.solids.elements import ELEMENTS

SHAPES = {
    "C3D4": "tetra",
    "C3D6": "wedge",
    "C3D8": "hexahedron",
    "C3D10": "tetra10",
    "C3D15": "wedge15",
    "C3D20": "hexahedron20",
    "CPS4": "quad",
    "CPE4": "quad",
    "CPS8": "quad8",
    "CPE8": "quad8",
    "CPE6": "triangle6",
}
YOUNG, DENSITY = 210e9, 7800.0


def steel(poisson=0.3, elset="BAR", more=""):
    return (
        f"*MATERIAL, NAME=STEEL\n*ELASTIC\n{YOUNG}, {poisson}\n*DENSITY\n{DENSITY}\n{more}"
        f"*SOLID SECTION, ELSET={elset}, MATERIAL=STEEL\n"
    )


def cells(kind, lengths, counts):
    """Return the points and the cells of a box."""
    shape = SHAPES[kind.rstrip("RI")]
    mesh = sj.examples.box_mesh(lengths, counts, shape.replace("wedge15", "wedge"))
    points, nodes = mesh.points, mesh.cells[0].data
    if shape == "wedge15":
        places = ELEMENTS["wedge"].values(ELEMENTS[shape].nodes) @ points[nodes]
        points, nodes = np.unique(places.reshape(-1, 3).round(12), axis=0, return_inverse=True)
    return np.pad(points, ((0, 0), (0, 3 - len(lengths)))), nodes.reshape(
        -1, len(ELEMENTS[shape].nodes)
    )


def box(kind="C3D8", lengths=(1, 0.1, 0.05), counts=(4, 1, 1), first=1, shift=0, name=""):
    """Return the cards of a box, with the sets ALL, BAR, ROOT, TIP and LAST, each after `name`."""
    points, nodes = cells(kind, lengths, counts)
    tip = points[:, 0] == lengths[0]
    lines = [f"*NODE, NSET={name}ALL"]
    lines += [
        f"{i}, {x:.13g}, {y:.13g}, {z:.13g}" for i, (x, y, z) in enumerate(points + shift, first)
    ]
    lines.append(f"*ELEMENT, TYPE={kind}, ELSET={name}BAR")
    for number, row in enumerate(nodes + first, first):
        lines.append(
            ",\n".join(", ".join(map(str, x)) for x in np.split(np.r_[number, row], [12]) if len(x))
        )
    for keyword, label, mask in (
        ("NSET", "ROOT", points[:, 0] == 0),
        ("NSET", "TIP", tip),
        ("ELSET", "LAST", tip[nodes].any(axis=1)),
    ):
        lines += [f"*{keyword}, {keyword}={name}{label}", *map(str, np.flatnonzero(mask) + first)]
    return "\n".join(lines) + "\n"


def step(procedure, *cards, options=""):
    return "\n".join([f"*STEP{options}", procedure, *cards, "*END STEP\n"])


CLAMP = "*BOUNDARY\nROOT, 1, 3\n"
MODES = step("*FREQUENCY, STORAGE=YES\n4")
