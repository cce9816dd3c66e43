"""The public names: their docstrings, the examples in those, and their types."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from matplotlib import pyplot

import symjax as sj

FUNCTIONS = [name for name in sj.__all__ if inspect.isfunction(inspect.unwrap(getattr(sj, name)))]
IMPORTS = {"sj": sj, "np": np, "jnp": jnp, "meshio": meshio, "Path": Path}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_and_its_result(name):
    function = getattr(sj, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+): ", text, re.MULTILINE)))
    assert set(signature.parameters) <= set(described)
    assert "\nReturns:\n" in text or signature.return_annotation is None


@pytest.mark.slow
@pytest.mark.parametrize("name", sj.__all__)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(sj, name).__doc__, IMPORTS, name, "", 0)
    report = []
    with jax.numpy_rank_promotion("allow"):
        result = doctest.DocTestRunner(False, optionflags=doctest.ELLIPSIS).run(
            example, out=report.append
        )
    pyplot.close("all")
    assert result.attempted
    assert not result.failed, "".join(report)


@pytest.mark.slow
def test_a_type_checker_rejects_a_misspelt_name_and_a_wrong_keyword(tmp_path):
    calls = ["sj.reduce(chain, None, dim=2)", "sj.redcue(chain)", "sj.modes(chain, 1, abut=0)"]
    program = tmp_path / "program.py"
    program.write_text(
        "\n".join(["import symjax as sj", "chain = sj.structural_system(1)", *calls])
    )
    result = subprocess.run(
        [sys.executable, "-m", "mypy", str(program)],
        cwd=Path(sj.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    found = re.findall(r":(\d+): error: .*\[(.*)\]", result.stdout)
    assert found == [("4", "attr-defined"), ("5", "call-arg")]
