"""Symplectic model reduction in JAX: from a Hamiltonian function to a small, stable model."""

import importlib
import os
import sys
from typing import Any

from symjax.precision import prefer_float64

__version__ = "0.1.0"

# Names load on first use, so that a program pays only for the parts that it needs.
_EXPORTS = {
    "analysis.backbone": ["Backbone", "backbone"],
    "analysis.compare": ["compare"],
    "analysis.export": ["reduced_matrices", "state_space"],
    "analysis.report": ["Report"],
    "analysis.response": ["Response", "frequency_response"],
    "analysis.statics": ["equilibrium"],
    "analysis.vibration": ["Modes", "modes"],
    "bases.basis": ["Basis"],
    "bases.closed_form": ["complex_svd", "cotangent_lift", "pod", "tangent_lift"],
    "bases.svd_like": ["svd_like"],
    "decks.deck": ["Deck", "read_deck"],
    "errors": ["SimulationError", "SymjaxWarning", "ToleranceError"],
    "geometry.symplectic": ["symplectic_defect", "symplectic_gram_schmidt", "symplectic_inverse"],
    "integration.conserving": ["EnergyConserving"],
    "integration.integrators": [
        "GaussLegendre4",
        "ImplicitMidpoint",
        "StormerVerlet",
        "SymplecticEuler",
    ],
    "integration.scenario": ["Scenario"],
    "integration.simulate": ["simulate"],
    "integration.trajectory": ["Status", "Trajectory"],
    "io.readers": ["read_dofs", "read_matrix", "read_snapshots"],
    "formats.dofs": ["Dofs"],
    "io.saved.files": ["load", "save"],
    "io.xdmf": ["write_xdmf"],
    "learning.learn": ["learn"],
    "learning.data.recording": ["Recording"],
    "reduction.greedy": ["reduce_greedy"],
    "reduction.hyper.deim": ["DEIM", "SDEIM"],
    "reduction.hyper.polynomial": ["Polynomial"],
    "reduction.hyper.quadrature": ["Quadrature"],
    "reduction.validity.indicator": ["ErrorEstimate", "estimate_error"],
    "reduction.model.reduced_system": ["ReducedSystem"],
    "reduction.tuning.optimising": ["nlp_psd"],
    "reduction.reduce": ["reduce"],
    "reduction.tuning.tune": ["tune"],
    "solids.building": ["solid"],
    "solids.constraints": ["Equation", "Fixed", "Rigid", "Tie"],
    "solids.discrete": ["Dashpot", "PointMass", "Spring", "Truss"],
    "solids.loads": ["BodyAcceleration", "PointLoad", "Prescribed", "Pressure", "Spin", "Traction"],
    "solids.materials": [
        "Anisotropic",
        "Hyperelastic",
        "NeoHookean",
        "Orthotropic",
        "PlaneStress",
        "StVenantKirchhoff",
    ],
    "solids.rubber": ["MooneyRivlin", "Yeoh"],
    "solids.sections": ["Section"],
    "systems.hamiltonian": ["HamiltonianSystem", "PoissonSystem"],
    "systems.mechanical": ["Rayleigh", "mechanical_system"],
    "systems.structural": ["structural_system"],
    "terms.graph.local": ["local_sum"],
}
_MODULES = {"examples": "examples", "plots": "analysis.plots", "stiefel": "geometry.stiefel"}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'symjax' has no attribute {name!r}")
    module = importlib.import_module(f"symjax.{_HOMES.get(name) or _MODULES[name]}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_command_line() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.argv) <= len(sys.orig_argv):
        # While `python -m` looks for a module, only the original arguments name it.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "symjax"
    return os.path.splitext(os.path.basename(program))[0] == "symjax"


# The command line imports JAX, and sets the precision, only once it has read its arguments.
if not _is_command_line():
    prefer_float64()
