import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import symjax as sj
from tests.helpers import error, laplacian, may_leave

# The error in the energy norm of the 20 lowest vibration modes.
LOWEST_MODES = {"06": 0.33, "07": 0.13, "08": 0.89, "11": 0.64}


def released(stiffness, mass, dt, steps, dim, length=1.0):
    """Report on the default model of a structure that is let go from its sag under gravity."""
    sag = length * spsolve(stiffness.tocsc(), mass @ np.ones(mass.shape[0]))
    system, x0 = sj.structural_system(stiffness, mass), np.r_[sag, 0 * sag]
    settings = {"dt": dt, "t_end": steps * dt, "save_every": 5}
    full = sj.simulate(system, x0, **settings)
    reduced = sj.simulate(sj.reduce(system, full, dim=dim), x0, **settings)

    def norm(xs):
        q, p = np.split(np.asarray(xs).T, 2)
        return np.sqrt(np.sum(q * (stiffness @ q)) + np.sum(p * spsolve(mass.tocsc(), p)))

    return norm(np.asarray(reduced.xs) - full.xs) / norm(full.xs)


def longest_period(stiffness, mass):
    return 2 * np.pi / np.sqrt(sp.linalg.eigsh(stiffness, 1, mass, sigma=0)[0][0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The motion does not reduce well")
@pytest.mark.parametrize("number", LOWEST_MODES)
@may_leave
def test_the_default_beats_the_lowest_modes(data, number):
    stiffness, mass = (sp.csr_array(sj.read_matrix(data / f"bcsst{x}{number}.mtx")) for x in "km")
    dt = longest_period(stiffness, mass) / 200
    found = released(stiffness, mass, dt, 2000, 40)
    assert found < LOWEST_MODES[number]
    if number == "07":
        # Millimetres, tonnes and milliseconds.
        converted = released(1e-9 * stiffness, 1e-3 * mass, 1e3 * dt, 2000, 40, length=1e3)
        assert converted == pytest.approx(found, rel=0.01)


def test_a_free_rod_keeps_its_rigid_motion():
    n = 60
    stiffness = (laplacian(n) - sp.diags_array(np.isin(np.arange(n), [0, n - 1]) * 1.0)) * 1e9
    masses, x = np.linspace(1e-3, 3e-3, n), np.linspace(0, np.pi, n)
    system, x0 = sj.structural_system(stiffness, masses), np.r_[1e-6 * np.cos(x), 0.1 * masses]
    full = sj.simulate(system, x0, dt=1e-6, t_end=4e-4)
    reduced = sj.simulate(sj.reduce(system, full, dim=16), x0, dt=1e-6, t_end=4e-4)
    assert error(reduced.q, full.q) < 1e-3 and error(reduced.p, full.p) < 1e-2
    centre = np.asarray(reduced.q) @ masses / masses.sum()
    np.testing.assert_allclose(np.diff(centre), 0.1 * 1e-6, rtol=1e-4)


@pytest.mark.slow
def test_a_finite_element_mesh_of_twenty_thousand_unknowns():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 141), np.linspace(0, 1, 72))
    space = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
    free = space.complement_dofs(space.get_dofs(lambda x: x[0] == 0))
    forms = (
        linear_elasticity(*lame_parameters(2e11, 0.3)),
        skfem.BilinearForm(lambda u, v, _: 7800 * dot(u, v)),
    )
    stiffness, mass = (sp.csr_array(form.assemble(space))[free][:, free] for form in forms)
    assert len(free) > 20_000
    assert released(stiffness, mass, longest_period(stiffness, mass) / 100, 100, 30) < 0.05
