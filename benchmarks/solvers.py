"""The race between sparse Cholesky solvers: `python -m benchmarks.solvers`.

It needs the `cholmod` extra, and also times `qdldl` if that is installed.
"""

import importlib.util
from typing import Any

import numpy as np
import scipy.sparse as sp

import symjax as sj
from benchmarks.timing import DATA, duration, once, timed
from symjax.linalg import direct
from symjax.systems.stiffness import Stiffness


class Qdldl(direct.Cholesky):
    def __init__(self, matrix: sp.csr_array) -> None:
        import qdldl

        self.matrix = sp.csc_matrix(matrix)
        self.solver = qdldl.Solver(self.matrix)

    def update(self, values: np.ndarray) -> bool:
        self.solver.update(self.matrix)
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.solver.solve(rhs)


def matrix_of(source: Any) -> sp.csr_array:
    """Return the stiffness of a mesh, shifted by its mass to be positive definite."""
    body = sj.solid(source, sj.StVenantKirchhoff(1.0, 0.3, 1.0))
    stiffness = Stiffness(body.equations, []).at(np.zeros(body.n))
    return sp.csr_array(stiffness + body.equations.known_mass([]).sparse()).sorted_indices()


def _cell(kind: type, matrix: sp.csr_array) -> str:
    """Time the first factorisation with its ordering, a later one, and one solve."""
    solver = (made := once(lambda: kind(matrix))).result
    first = made.seconds + once(lambda: solver.update(matrix.data)).seconds
    later = once(lambda: solver.update(matrix.data)).seconds
    solve = timed(lambda: solver.solve(np.ones(matrix.shape[0])), 0.3).seconds
    return "; ".join(map(duration, (first, later, solve)))


def main() -> None:
    kinds = [direct.Banded, direct.SuperLU, direct.Cholmod, direct.Pardiso]
    kinds += [Qdldl] if importlib.util.find_spec("qdldl") else []
    meshes = {
        "Strip": sj.examples.box_mesh((1, 1, 1), (20, 1, 1), "hexahedron27"),
        "Pipe": DATA / "meshes" / "pipe.msh",
        "Plate": DATA / "meshes" / "Plate.msh",
        "Square": sj.examples.box_mesh((1, 1), (150, 150), "quad"),
        "Arm": DATA / "meshes" / "arm_102k.msh",
    }
    print("| Mesh | Unknowns |", " | ".join(kind.__name__ for kind in kinds), "|")
    for name, source in meshes.items():
        matrix = matrix_of(source)
        cells = [_cell(kind, matrix) for kind in kinds]
        print(f"| {name} | {matrix.shape[0]:,} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
