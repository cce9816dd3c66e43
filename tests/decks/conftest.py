import pytest

import symjax as sj


@pytest.fixture
def written(tmp_path):
    def write(text, name="deck.inp"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(written):
    return lambda text: sj.read_deck(written(text))
