import os

import jax
import numpy as np
import pytest

# Most of the suite's time is compilation, of programs that run once on small arrays.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def double():
    with jax.enable_x64():
        yield
