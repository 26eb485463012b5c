"""What can be checked of a GPU's paths without one."""

import re

import jax
import numpy as np

from ptyjax import machine
from ptyjax.errors import is_out_of_memory
from ptyjax.model import patches


def test_a_gpu_adds_patches_without_a_scatter_and_to_the_same_sum(rng):
    x, added = rng.normal(size=(2, 12, 11)).astype("f4"), rng.normal(size=(5, 3, 2, 4, 4)).astype("f4")
    corners = rng.integers(-2, 11, (5, 3, 2)).astype("i4")
    expected = x.copy()
    for (row, column), patch in zip(corners.reshape(-1, 2).clip(0, (8, 7)), added.reshape(-1, 2, 4, 4), strict=True):
        expected[:, row : row + 4, column : column + 4] += patch
    for add in (patches._added_in_turn, patches.add_patches):
        np.testing.assert_allclose(add(x, corners, added), expected, atol=1e-5)
    text = jax.export.export(jax.jit(patches.add_patches), platforms=["cuda"])(x, corners, added).mlir_module()
    assert not re.search(r"stablehlo\.scatter", text)


def test_cufft_without_room_for_a_plan_is_out_of_memory():
    assert is_out_of_memory(jax.errors.JaxRuntimeError("INTERNAL: Failed to create cuFFT batched plan with scratch"))


def test_a_jobs_memory_limit_is_seen(tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text("0::/slurm/job_7/step_0\n")
    for group, limit in (("slurm/job_7", "4096"), ("slurm/job_7/step_0", "max")):
        (tmp_path / group).mkdir(parents=True)
        (tmp_path / group / "memory.max").write_text(limit)
    monkeypatch.setattr(machine._memory_limits, "__defaults__", (tmp_path / "cgroup", tmp_path))
    assert machine.free_memory() == 4096
