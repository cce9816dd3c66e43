"""The race between sparse Cholesky solvers: `python -m benchmarks.solvers`.

It needs the `cholmod` extra, and also times `qdldl` and `pypardiso` if they are installed.
"""

import importlib.util
from typing import Any

import numpy as np
import scipy.sparse as sp

import symjax as sj
from benchmarks.timing import DATA, duration, timed
from symjax.linalg import direct
from symjax.solids.mesh import Mesh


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


class Pypardiso(direct.Cholesky):
    def __init__(self, matrix: sp.csr_array) -> None:
        import pypardiso

        self.upper = sp.csr_matrix(sp.triu(matrix))
        self.solver = pypardiso.PyPardisoSolver(mtype=2)

    def update(self, values: np.ndarray) -> bool:
        self.solver.factorize(self.upper)
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.solver.solve(self.upper, rhs)


def matrix_of(source: Any) -> sp.csr_array:
    """Return a positive definite matrix with the pattern of a mesh's stiffness."""
    mesh = Mesh(source)
    mass = sum(block.mass() for block in mesh.blocks)
    return sp.csr_array(sp.kron(mass, np.eye(mesh.dim) + 0.1)).sorted_indices()


def main() -> None:
    kinds = [direct.Banded, direct.SuperLU, direct.Cholmod]
    kinds += [x for x in (Qdldl, Pypardiso) if importlib.util.find_spec(x.__name__.lower())]
    meshes = {
        "Strip": sj.examples.box_mesh((1, 1, 1), (20, 1, 1), "hexahedron27"),
        "Pipe": DATA / "meshes" / "pipe.msh",
        "Plate": DATA / "meshes" / "Plate.msh",
        "Square": sj.examples.box_mesh((1, 1), (150, 150), "quad"),
    }
    print("| Mesh | Unknowns |", " | ".join(kind.__name__ for kind in kinds), "|")
    for name, source in meshes.items():
        matrix, cells = matrix_of(source), []
        for solver in (kind(matrix) for kind in kinds):
            factorise = timed(lambda x=solver, a=matrix: x.update(a.data), 0.5).seconds
            solve = timed(lambda x=solver, a=matrix: x.solve(np.ones(a.shape[0])), 0.5).seconds
            cells.append(f"{duration(factorise)}; {duration(solve)}")
        print(f"| {name} | {matrix.shape[0]:,} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
