from pathlib import Path

import jax
import pytest

import symjax  # noqa: F401  (turns float64 on)

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of public models beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public models are not in ../shared/data")
    return folder
