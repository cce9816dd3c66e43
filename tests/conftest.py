import gc
import os
from importlib.metadata import version
from pathlib import Path

# The tests spend most of their time compiling, and run side by side on few cores.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

import symjax as sj

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(items):
    """Start the long files first, so that the workers finish together."""
    items.sort(
        key=lambda item: not {"reduction", "examples", "test_manual.py"} & {*item.path.parts[-2:]}
    )


@pytest.fixture(scope="module", autouse=True)
def release_programs(request):
    """Compiled programs hold memory maps, of which Linux allows a process about 65,000."""
    yield
    own = (item for item in request.session.items if item.path == request.path)
    if any(item.get_closest_marker("slow") for item in own):
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    """The folder of public models beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public models are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def wave_run():
    """The paper's linear wave, and its full run."""
    example = sj.examples.linear_wave()
    return example, sj.simulate(*example, **example.settings)


@pytest.fixture(scope="session")
def kink_run():
    """The paper's sine-Gordon kink, and its full run."""
    example = sj.examples.sine_gordon()
    return example, sj.simulate(*example, **example.settings)
