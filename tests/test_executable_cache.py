"""The programs that the command keeps from one run to the next."""

import collections
import os
import subprocess
import sys
from concurrent import futures

import jax
import numpy as np
import pytest
from test_real_scans import POSITIONS, beam, expose, sample

import ptyjax as pj
from ptyjax import cache_folder
from ptyjax.numerics import compiling, executable_cache


@pytest.mark.long
def test_a_second_scan_compiles_nothing_and_a_damaged_program_is_made_again(rng, tmp_path):
    counts, kept = rng.poisson(expose(sample(rng), beam())), tmp_path / "ptyjax"
    usual = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run(frames):
        np.savez(tmp_path / "scan.npz", intensities=counts[frames], positions=POSITIONS[frames], probe=beam())
        words = [sys.executable, "-m", "ptyjax", "reconstruct", tmp_path / "scan.npz", "-o", tmp_path / "r.h5"]
        environment = usual | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        said = subprocess.run(words, env=environment, capture_output=True, text=True, check=True).stderr
        return said.count("Compiling jit(flat)"), pj.load_result(tmp_path / "r.h5").object

    count, first = run(slice(None))
    assert 0 < count == len(list(kept.glob("*.program"))) <= 12
    assert run(np.arange(196) != 50)[0] == 0
    (damaged,) = kept.glob("take_steps-*")
    damaged.write_bytes(damaged.read_bytes()[:-5000] + bytes(5000))
    count, again = run(slice(None))
    assert count == 1
    np.testing.assert_array_equal(again, first)
    next(kept.glob("precondition-*")).unlink()  # It is made again from the results of programs that were loaded.
    assert run(slice(None))[0] == 1


def doubled(values):
    return 2 * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache, which takes this module's functions for ptyjax's own."""
    monkeypatch.setattr(cache_folder, "_folder", tmp_path)
    monkeypatch.setattr(executable_cache, "_being_loaded", {})
    monkeypatch.setattr(doubled, "__module__", "ptyjax.example")
    return tmp_path


def call(function, *arguments):
    return executable_cache.jit_and_keep(function, {}, False)(*arguments)


def test_closures_and_a_users_classes_are_never_taken_for_one_another(folder):
    def times(factor):
        def scaled(values):
            return factor * values

        scaled.__module__ = "ptyjax.example"
        return scaled

    assert [call(times(factor), np.float32(1)) for factor in (2, 3)] == [2, 3]
    assert call(doubled, collections.namedtuple("Own", "value")(np.float32(1))) == (1, 1)
    assert not list(folder.iterdir())


def test_programs_that_a_thread_loads_ahead_keep_their_shapes_and_double_precision(folder, monkeypatch):
    values = [np.full(size, 1 + 1e-12) for size in (1, 2, 3)]
    with jax.enable_x64():
        for own in values:
            call(doubled, own)
        executable_cache._order_of_use.cache_clear()
        monkeypatch.setattr(executable_cache, "_make", None)
        for own in values:
            np.testing.assert_array_equal(call(doubled, own), 2 * own, strict=True)
            ahead, _ = futures.wait(executable_cache._being_loaded.values())
            assert len(ahead) == len(values) - len(own)


def test_other_source_with_the_same_path_and_time_has_other_programs(tmp_path, monkeypatch):
    source, digests = tmp_path / "ptyjax" / "numerics" / "executable_cache.py", set()
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(executable_cache, "__file__", str(source))
    for text in ("old", "new"):
        source.write_text(text)
        os.utime(source, (0, 0))
        digests.add(executable_cache._environment.__wrapped__())
    assert len(digests) == 2


def test_jaxs_switches_hold(folder):
    with jax.debug_nans():
        call(doubled, np.float32(1))
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        call(doubled, np.float32(1))
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(folder.iterdir())
    call(doubled, np.float32(1))
    with jax.default_matmul_precision("bfloat16"):
        call(doubled, np.float32(1))
    assert len(list(folder.iterdir())) == 2


def test_the_programs_used_longest_ago_are_evicted(tmp_path, monkeypatch):
    for age, name in enumerate(["new.program", "middle.program", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "250")
    cache_folder.evict(tmp_path, ["*.program"])
    assert sorted(os.listdir(tmp_path)) == ["middle.program", "new.program", "notes.txt"]


def test_an_option_that_this_compiler_lacks_costs_no_other(monkeypatch):
    usual = compiling.compiler_options(optimised=False)
    monkeypatch.setitem(compiling._UNOPTIMISED, "xla_cpu_of_another_version", False)
    monkeypatch.setattr(compiling, "_usable_options", compiling._usable_options.__wrapped__)
    assert compiling.compiler_options(optimised=False) == usual
    assert "xla_cpu_multi_thread_eigen" in usual
