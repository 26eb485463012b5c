"""The programs that the command keeps from one run to the next."""

import os
import subprocess
import sys

import numpy as np
from test_real_scans import POSITIONS, beam, expose, sample

import ptyjax as pj
from ptyjax.numerics import compiling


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


def test_an_option_that_this_compiler_lacks_costs_no_other(monkeypatch):
    usual = compiling.brisk_options(hastily=True)
    monkeypatch.setitem(compiling._HASTY, "xla_cpu_of_another_version", False)
    monkeypatch.setattr(compiling, "_usable_options", compiling._usable_options.__wrapped__)
    assert compiling.brisk_options(hastily=True) == usual
    assert "xla_cpu_multi_thread_eigen" in usual
