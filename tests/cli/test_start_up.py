"""What only a new process shows: imports, precision and the compilation cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import symjax
from symjax.cli import cache

ROOT = Path(symjax.__file__).parents[1]
MODEL = Path(__file__).parents[1] / "io" / "format_2" / "trained.symjax"


def python(*arguments, **variables):
    kept = {k: v for k, v in os.environ.items() if "JAX_ENABLE" not in k and "CACHE" not in k}
    environment = kept | {"PYTHONPATH": str(ROOT)} | {k: str(v) for k, v in variables.items()}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_help_imports_neither_jax_nor_numpy(tmp_path):
    (script := tmp_path / "symjax").write_text("from symjax.cli import main\nmain()")
    for program in ([script], ["-m", "symjax"], ["-msymjax"]):
        for command in ([], ["reduce", "--help"]):
            result = python("-X", "importtime", *program, *command)
            assert result.stdout.startswith("usage: symjax")
            assert not {"jax", "numpy"} & set(result.stderr.split())


def test_another_module_run_with_dash_m_still_gets_float64(tmp_path):
    (package := tmp_path / "study").mkdir()
    (package / "__init__.py").write_text("import symjax")
    (package / "__main__.py").write_text("import jax; print(jax.config.jax_enable_x64)")
    result = python("-m", "study", "symjax", PYTHONPATH=f"{ROOT}{os.pathsep}{tmp_path}")
    assert result.stdout.strip() == "True"


def test_run_is_quiet_in_float64_and_fills_the_cache(tmp_path):
    result = python("-m", "symjax", "run", MODEL, "--json", XDG_CACHE_HOME=tmp_path)
    assert result.stderr == "" and json.loads(result.stdout)["warnings"] == []
    assert list((tmp_path / "symjax").glob("*-cache"))


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """What `set_up_cache` would set in JAX's configuration."""
    settings = {"jax_enable_compilation_cache": True}

    class Config:
        values, update = settings, settings.__setitem__

    monkeypatch.setattr(cache, "jax", type("jax", (), {"config": Config}))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return settings


def test_cache_folder_may_be_chosen(settings, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "mine"))
    cache.set_up_cache(wanted=True)
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "mine")


def test_cache_may_be_turned_off(settings, tmp_path):
    cache.set_up_cache(wanted=False)
    assert settings == {"jax_enable_compilation_cache": False} and not list(tmp_path.iterdir())


def test_cache_that_cannot_be_written_is_turned_off(settings, tmp_path):
    (tmp_path / "symjax").write_text("a file in the way")
    cache.set_up_cache(wanted=True)
    assert settings == {"jax_enable_compilation_cache": False}


def test_trimming_keeps_the_newest_programs_and_other_files(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path, 25)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes"}
