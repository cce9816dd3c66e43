"""Runs the code in the README, the docs and the notebooks."""

import json
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import symjax as sj

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["".join(x["source"]) for x in json.loads(text)["cells"] if x["cell_type"] == "code"]


def case(path):
    slow = path.suffix == ".ipynb" or path.stem in (
        "reducing",
        "scaling",
        "architecture",
        "solids",
        "decks",
        "learning",
    )
    return pytest.param(path, id=path.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("path", [case(x) for x in PAGES + NOTEBOOKS if blocks(x)])
def test_the_code_runs_without_a_warning(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        for number, block in enumerate(blocks(path)):
            exec(compile(block, f"{path.name}, block {number + 1}", "exec"), namespace)
    assert namespace["sj"] is sj
    assert bool(pyplot.get_fignums()) or path.suffix == ".md"
    pyplot.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.name)
def test_notebooks_keep_their_plots(path):
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells), "run `make notebooks`"
    assert any("image/png" in x.get("data", {}) for cell in cells for x in cell["outputs"])


@pytest.mark.parametrize("path", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(path):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", path.read_text("utf-8")):
        target = path.parent / name if name else path
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(getattr(sj, name) is not None for name in sj.__all__)
    assert not [name for name in sj.__all__ if not re.search(rf"`{name}\b", reference)]
