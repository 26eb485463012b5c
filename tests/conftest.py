import importlib.util
import os
from pathlib import Path

import jax
import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Most of the suite's time is compilation, of programs that run once on small arrays.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def cases():
    if not (SHARED / "cases.py").exists():
        pytest.skip("the measured scans are not in ../shared")
    spec = importlib.util.spec_from_file_location("cases", SHARED / "cases.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
