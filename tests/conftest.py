import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

# Most of the suite's time is compilation, of programs that run once on small arrays.
# Later versions of XLA abort on the second flag, which they no longer have.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS if jax.__version_info__ < (0, 11) else _FLAGS[:1]))
# These save time in the workers, as they do in the command.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000)


def pytest_configure(config):
    """One compilation cache for a whole run, shared with its workers and the commands that they start."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """The files with a few long tests go first, so that no worker is left alone with one at the end."""
    for item in items:
        if item.get_closest_marker("long") and not os.environ.get("PTYJAX_LONG"):
            item.add_marker(pytest.mark.skip(reason="it is long; set PTYJAX_LONG=1 to run it"))
    order = [
        "test_examples",
        "test_beside_the_paper",
        "test_design",
        "test_real_scans",
        "test_scaling",
        "test_experiments",
        "test_cli",
    ]
    items.sort(key=lambda item: order.index(item.path.stem) if item.path.stem in order else len(order))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program maps some memory, and XLA crashes at Linux's usual limit of 65,530 maps."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
