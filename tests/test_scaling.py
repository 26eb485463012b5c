"""Streaming, several devices and processes, and lowering for accelerators."""

import os
import re
import socket
import subprocess
import sys
import time
import tracemalloc
from types import SimpleNamespace

import h5py
import jax
import numpy as np
import pytest
import reference as ref
from scans import small_scan

import ptyjax as pj
from ptyjax.cli.main import main
from ptyjax.data import devices
from ptyjax.data import frames as data_frames
from ptyjax.data.minibatches import sample_minibatches
from ptyjax.data.stack import Stack
from ptyjax.numerics.compiling import compiled


@pytest.fixture(scope="module")
def scan_file(tmp_path_factory):
    """Over a million pixels, which is enough to be shared out, with a lost exposure and a dead pixel."""
    rng = np.random.default_rng(0)
    positions = np.vstack([[[0, 0], [48, 48]], rng.integers(0, 49, (1099, 2))])
    probe = pj.focused_probe(32, 1e-10, pj.electron_wavelength(200e3), semi_angle=5e-3, defocus=160e-9)
    truth = pj.random_specimen(jax.random.key(0), (80, 80), phase_range=1)
    ideal = np.asarray(pj.measure(truth, probe, pj.Scan(positions, centered=True), frequencies=32))
    gain = 1e5 / ideal.sum(axis=(1, 2)).mean()
    counts = rng.poisson(gain * ideal).astype(np.uint16)
    counts[700], counts[:, 3, 5] = 0, 65535
    path = tmp_path_factory.mktemp("scaling") / "scan.npz"
    arrays = {"positions": positions, "probe": gain**0.5 * np.asarray(probe), "truth": truth}
    np.savez(path, intensities=counts, centered=True, periodic=False, **arrays)
    return path


@pytest.fixture(scope="module")
def expected(scan_file):
    data = pj.load(scan_file)
    result = data.reconstruct(pj.Auto(fixed_probe=True))
    assert isinstance(data.intensities, np.ndarray) and pj.relative_error(result.object, data.truth, result.lit) < 0.02
    assert np.flatnonzero(result.frame_scale == 0).tolist() == [700]
    return result


@pytest.fixture
def no_room(monkeypatch):
    for module in ("ptyjax.io.load", "ptyjax.data.frames"):
        monkeypatch.setattr(sys.modules[module], "room_for_frames", lambda: 0)


def assert_same(result, expected):
    assert pj.relative_error(result.object, expected.object, expected.lit) < 1e-4
    assert len(result.history) == len(expected.history)
    assert float(result.residual) == pytest.approx(float(expected.residual), rel=1e-4)


def test_the_host_waits_once_a_pass(scan_file, monkeypatch):
    waits, passes = [], []
    monkeypatch.setattr(
        jax, "block_until_ready", lambda tree, wait=jax.block_until_ready: waits.append(1) or wait(tree)
    )
    pj.load(scan_file).reconstruct(pj.Auto(fixed_probe=True), progress=passes.append)
    assert len(passes) <= len(waits) <= len(passes) + 3


def test_streaming_gives_the_same_result(scan_file, expected, no_room, tmp_path, capsys):
    assert isinstance(pj.load(scan_file).intensities, Stack)
    assert main(["reconstruct", str(scan_file), "-o", str(tmp_path / "r.h5"), "--fixed-probe"]) == 0
    assert_same(pj.load_result(tmp_path / "r.h5"), expected)
    assert main(["info", str(scan_file), "-o", str(tmp_path / "info.png")]) == 0
    assert "1 empty frame(s)" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["plain", "compressed", "hdf5"])
def test_frames_on_disk_index_like_an_array(tmp_path, rng, expected, no_room, kind):
    frames, path = rng.integers(1, 99, (20, 6, 6)).astype(">u2"), tmp_path / "scan.npz"
    arrays = {"intensities": frames, "positions": rng.integers(0, 9, (20, 2)), "centered": True, "periodic": False}
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        (np.savez if kind == "plain" else np.savez_compressed)(path, **arrays)
    stack = pj.load(path, frames="2:").intensities
    for index in (3, -1, slice(None, None, -3), [5, 1, 5], (slice(2, 9), 1), (..., 2), (4, 1, 2), slice(0, 0)):
        np.testing.assert_array_equal(stack[index], frames[2:][index])
    np.testing.assert_array_equal(np.asarray(stack), frames[2:])


def test_a_large_scan_is_not_read_whole(tmp_path):
    frames = np.lib.format.open_memmap(tmp_path / "frames.npy", "w+", np.uint8, (40_000, 64, 64))
    frames[:, 30:34, 30:34] = 7
    del frames
    tracemalloc.start()
    data = pj.load(tmp_path / "frames.npy", step="2px", raster=(200, 200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.intensities.nbytes / 3 and data.intensities[39_999].sum() == 7 * 16


def start(scan_file, output, *flags, device_count=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(device_count), "XDG_CACHE_HOME": str(scan_file.parent)}
    words = [sys.executable, "-m", "ptyjax", "reconstruct", scan_file, "-o", output, "--fixed-probe", *flags]
    return subprocess.Popen(words, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


@pytest.fixture
def start_two(scan_file):
    running = []

    def both(output, *flags):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            meeting = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
        running.extend(start(scan_file, output, *meeting, "--process", own, *flags, device_count=2) for own in "01")
        return running

    yield both
    for process in running:
        process.kill()
        process.communicate()


def test_three_devices(scan_file, expected, tmp_path):
    process = start(scan_file, tmp_path / "r.h5", device_count=3)
    assert "3 devices" in process.communicate()[0] and process.returncode == 0
    assert_same(pj.load_result(tmp_path / "r.h5"), expected)


@pytest.mark.long
def test_two_processes(start_two, expected, tmp_path):
    processes = start_two(tmp_path / "r.h5")
    said = [process.communicate(timeout=200) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], said
    assert "4 devices in 2 process" in said[0][0] and "wrote" not in said[1][0]
    assert_same(pj.load_result(tmp_path / "r.h5"), expected)


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.long
def test_a_lost_process_leaves_a_checkpoint(start_two, scan_file, expected, tmp_path, victim):
    output, checkpoint = tmp_path / "r.h5", tmp_path / "r.checkpoint.h5"
    processes = start_two(output)
    next(line for line in processes[0].stderr if "small batches" in line)
    processes[victim].kill()
    killed, survivor = time.time(), processes[1 - victim]
    said = survivor.communicate(timeout=200)[1]
    assert survivor.returncode == 1 and "Traceback" not in said, said
    assert "another process of this run has stopped" in said and "--resume" in said
    assert checkpoint.stat().st_mtime > killed - 1 and not output.exists()
    assert main(["reconstruct", str(scan_file), "-o", str(output), "--fixed-probe", "--resume"]) == 0
    assert float(pj.load_result(output).residual) == pytest.approx(float(expected.residual), rel=0.01)


def test_every_device_has_its_share_of_every_step(monkeypatch):
    monkeypatch.setattr(data_frames, "whole_mesh", lambda: SimpleNamespace(size=4, devices=np.zeros((2, 2))))
    stack, minibatches, shares = (
        Stack(None, (4000, 64, 64), np.dtype("f4")),
        sample_minibatches(np.zeros(4000, bool), 4096, 64**2, 100**2, 0),
        [],
    )
    for process in range(2):
        monkeypatch.setattr(jax, "process_index", lambda process=process: process)
        shares += list(data_frames.Frames(stack, minibatches).own_shards(minibatches.shuffled(1)))
    assert np.concatenate([np.sort(share[share >= 0]) for share in shares]).tolist() == list(range(4000))
    each = (np.array(shares)[:, : minibatches.steps] >= 0).sum(axis=2)
    assert each.min() > 0 and np.median(each.max(axis=0) / each.mean(axis=0)) < 1.1


def test_a_full_device_gets_smaller_batches_and_then_an_error(scan_file, expected, monkeypatch):
    on_devices, limit = data_frames.on_devices, 40

    def limited(program, *how):
        def call(state, block, *context):
            if min(block.most, block.rows.shape[1]) > limit:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes")
            return on_devices(program, *how)(state, block, *context)

        return call

    monkeypatch.setattr(data_frames, "on_devices", limited)
    assert_same(pj.load(scan_file).reconstruct(pj.Auto(fixed_probe=True)), expected)
    limit = 0
    with pytest.raises(MemoryError, match="even one frame"):
        pj.load(scan_file).reconstruct(pj.Auto(fixed_probe=True))


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--processes 2", "together"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process 2", "from 0 to 1"),
        ("--coordinator 127.0.0.1 --processes 2 --process 0", "HOST:PORT"),
    ],
)
def test_bad_process_flags(scan_file, tmp_path, capsys, flags, complaint):
    assert main(["reconstruct", str(scan_file), "-o", str(tmp_path / "r.h5"), *flags.split()]) == 2
    assert complaint in capsys.readouterr().err


SOLVERS = {
    "blockpr": (pj.BlockPR(1e-3), False),
    "completion": (pj.SubspaceCompletion(), False),
    "wirtinger": (pj.WirtingerFlow(), False),
    "auto": (pj.Auto(), False),
    "auto on frames": (pj.Auto(modes=2, refine_positions=True), True),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_lowers_for_accelerators(rng, name):
    (solver, is_open), window = SOLVERS[name], ref.white(rng, (4, 4)).astype(np.complex64)
    scan = pj.Scan(rng.uniform(0, 8, (30, 2))) if is_open else None
    y = jax.ShapeDtypeStruct((30, 4, 4) if is_open else (12, 12, 7, 7), np.float32)
    solve = jax.jit(lambda y, window: pj.reconstruct(y, window, solver, scan=scan).object)
    text = jax.export.export(solve, platforms=["cuda", "tpu"])(y, window).mlir_module()
    assert "stablehlo.fft" in text and not re.search(r"f64>|callback", text)


@pytest.mark.parametrize("job", ["default solver", "fit"])
def test_the_programs_that_an_accelerator_runs_one_by_one_lower_for_it(monkeypatch, job):
    """Outside `jax.jit` the solver is a loop on the host over other programs, which here are caught as they run."""
    lowered = {}

    def catching(program, *_):
        def call(*arguments):
            if (key := (program.__name__, jax.tree.structure(arguments))) not in lowered:
                lowered[key] = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(*arguments).mlir_module()
            return compiled(program)(*arguments)

        return call

    for module in (data_frames, devices):
        monkeypatch.setattr(module, "compiled", catching)
    monkeypatch.setattr(data_frames, "on_devices", devices.on_devices.__wrapped__)
    monkeypatch.setattr(sys.modules["ptyjax.model.model"], "kernel_serves", lambda *_: False)
    x, probe, scan, counts = small_scan()
    if job == "fit":
        pj.fit(lambda x: pj.Model(x, probe, scan), np.ones_like(x), counts, passes=3)
    else:
        off = dict.fromkeys(("motion", "varying_probe", "blur"), False)
        pj.reconstruct(counts, probe, pj.Auto(modes=1, refine_positions=True, **off), scan=scan)
    assert {"take_steps", "add_block", "_advance", "predicted"} <= {name for name, _ in lowered}
    assert not [name for (name, _), text in lowered.items() if re.search(r"f64>|callback|ptyjax_", text)]
