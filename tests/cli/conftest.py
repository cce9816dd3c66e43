import json
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from symjax.cli import main

SAVED = Path(__file__).parents[1] / "io" / "format_1"


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command in this process, in a folder that holds the files of format version 1."""
    for path in SAVED.glob("*.symjax"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    # The cache is a setting of the whole process, so it is tested in processes of its own.
    monkeypatch.setattr("symjax.cli.cache.set_up_cache", lambda wanted: None)

    def run(command, code=0):
        found = main(shlex.split(command))
        out, err = capfd.readouterr()
        assert found == code, err
        assert "Traceback" not in err or "--debug" in command
        data = json.loads(out) if "--json" in command else None
        return SimpleNamespace(out=out, err=err, data=data)

    return run
