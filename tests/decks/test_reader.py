"""The text of a deck: its spellings, its names and numbers, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symjax as sj
from tests.decks.writing import CLAMP, MODES, YOUNG, box, steel, step

BAR = box() + steel(0) + CLAMP
PULL = step("*STATIC", "*CLOAD\nTIP, 1, 250.")
# The strain of `BAR` under `PULL`.
STRAIN = 1000 / (0.1 * 0.05 * YOUNG)


def stretch(deck, at="TIP"):
    last = deck.steps[-1]
    return last.system.displacements(last.solve(), at)[..., 0]


@pytest.mark.parametrize(
    ("encoding", "newline", "case"),
    [
        ("utf-8-sig", "\r\n", str.lower),
        ("utf-16", "\r\n", str.title),
        ("cp1252", "\r", str.upper),
        ("utf-8", " \t\n", str.swapcase),
    ],
)
def test_another_spelling_is_the_same_model(tmp_path, read, encoding, newline, case):
    text = case(f"** Träger\n{BAR}{PULL}").replace("\n", newline)
    (tmp_path / "other.inp").write_bytes(text.encode(encoding))
    deck, plain = sj.read_deck(tmp_path / "other.inp"), read(BAR + PULL)
    assert_array_equal(deck.system.linear_stiffness.data, plain.system.linear_stiffness.data)
    assert_allclose(stretch(deck), STRAIN)


def test_comments_and_empty_cells_end_no_block(read):
    text = BAR.replace("\n3, ", "\n** a comment\n\n3, ")
    text += "*INITIAL CONDITIONS, TYPE=VELOCITY\n,\n"
    dynamic = step("*DYNAMIC\n1e-5, 1e-5")
    assert_allclose(stretch(read(text + PULL)), STRAIN)
    assert not read(text + dynamic).steps[0].x0.any()


def test_includes_nest_in_any_letter_case(written, read):
    written("*INCLUDE, INPUT=Nodes.msh\n", "parts/mesh.inp")
    written(box(), "parts/nodes.msh")
    deck = read(f"*INCLUDE, INPUT=Parts\\mesh.inp\n{steel(0)}{CLAMP}{PULL}")
    assert_allclose(stretch(deck), STRAIN)


def test_a_deck_that_includes_itself_is_refused(written, read):
    written("*INCLUDE, INPUT=deck.inp\n", "other.inp")
    with pytest.raises(ValueError, match=r"other.inp, line 1.*include itself"):
        read("*INCLUDE, INPUT=other.inp\n")


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("*NSET, NSET=X, GENERATE\n1, 1000000000000, 1\n", "whole number up to"),
        ("*NGEN\n1, 1000000000000\n", r"\*NGEN \(generated meshes\)"),
        ("*NODE\n1, 5, 5, 5\n", "defines node 1 twice"),
        ("*BOUNDARY\nNOWHERE, 1, 3\n", "NOWHERE, which is not defined"),
        ("*BOUNDARY\nTIP, 1, 1, 0,5\n", "decimal point"),
        ("*STEP\n*STATIC\n", "no \\*END STEP"),
        (MODES + step("*MODAL DYNAMIC\n1, 2", options=", AMPLITUDE=RAMP"), "ramps the loads"),
        (step("*MODAL DYNAMIC\n1, 2"), "needs a \\*FREQUENCY step"),
    ],
)
def test_faults_are_named_with_their_line(read, cards, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read(BAR + cards)
    assert "line " in str(caught.value)


def test_one_message_lists_all_that_is_unsupported(read):
    cards = "*PLASTIC\n1, 0\n*CONTACT PAIR\nA, B\n*ELEMENT, TYPE=B31\n99, 1, 2\n*WHIMSY\n"
    with pytest.raises(ValueError, match=r"(?s)plasticity.*contact.*B31.*WHIMSY.*STABILIZE"):
        read(BAR + cards + step("*STATIC, STABILIZE"))


def test_nodes_keep_their_numbers(read):
    deck = read(box(first=501) + steel(0) + CLAMP + PULL)
    system, state = deck.steps[0].system, deck.steps[0].solve()
    assert system.node_numbers.tolist() == list(range(501, 521))
    assert_allclose(stretch(deck, 520), STRAIN * system.points[-1, 0])
    assert_allclose(state[system.dofs.index(520, "x")], STRAIN * system.points[-1, 0])


def test_edges_without_a_section_only_mark_a_group(read):
    edges = "*ELEMENT, TYPE=T3D3, ELSET=EDGE\n50, 1, 2, 3\n"
    assert_allclose(stretch(read(BAR + edges + PULL)), STRAIN)
    with pytest.raises(ValueError, match="T3D3"):
        read(BAR + edges + "*SOLID SECTION, ELSET=EDGE, MATERIAL=STEEL\n")


def test_instances_are_placed_and_tied_by_surfaces_that_share_names_with_sets(read):
    part = box() + "*SURFACE, NAME=ROOT\nLAST, S4\n*SURFACE, NAME=ALL\n1, S6\n"
    material, section = steel(0).split("*SOLID")
    deck = read(
        f"*PART, NAME=P\n{part}*SOLID{section}*END PART\n*ASSEMBLY, NAME=A\n"
        "*INSTANCE, NAME=P-1, PART=P\n*END INSTANCE\n"
        "*INSTANCE, NAME=P-2, PART=P\n1, 0, 0\n1, 0.05, 0.025, 2, 0.05, 0.025, 180\n*END INSTANCE\n"
        f"*TIE, NAME=T\nP-2.ALL, P-1.ROOT\n*END ASSEMBLY\n{material}*BOUNDARY\nP-1.ROOT, PINNED\n"
        + PULL.replace("TIP", "P-2.TIP")
    )
    assert_allclose(stretch(deck, "p-2.tip"), 2 * STRAIN)
    assert len(np.unique(deck.system.node_numbers)) == 40


@pytest.mark.parametrize(("kind", "factor"), [("CPS4", 1), ("CPS4R", 1), ("CPE4", 1 - 0.3**2)])
def test_a_mesh_alone_keeps_plane_stress(written, kind, factor):
    sheet = sj.solid(
        written(box(kind, (1, 1), (2, 2))),
        sj.StVenantKirchhoff(1, 0.3, 1),
        fixed=[sj.Fixed("ROOT", "x"), sj.Fixed(1, "y")],
        loads=sj.Traction("TIP", (1, 0)),
    )
    moved = sheet.displacements(sj.equilibrium(sheet, 1e-7), "TIP")[..., 0]
    assert_allclose(moved, 1e-7 * factor, rtol=1e-5)
