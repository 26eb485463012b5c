import dataclasses
import errno
import os
import resource
import shutil
import signal
import tracemalloc

import h5py
import numpy as np
import pytest
import reference as ref
import tifffile
import writers as w

import ptyjax as pj
from ptyjax.cli import checkpoint
from ptyjax.cli.main import main
from ptyjax.data.stack import Stack

COMMAND = "reconstruct scan.cxi -o result.h5 --probe probe.npy --fixed-probe -q".split()


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    w.cxi("scan.cxi")
    np.save("probe.npy", w.PROBE)


@pytest.mark.parametrize("name", ["result.h5", "result.npz"])
def test_a_result_comes_back_whole_and_supplies_a_probe(name):
    result = pj.load("scan.cxi", probe="probe.npy").reconstruct(pj.Auto(fixed_probe=True, background=True))
    pj.save_result(result, name, {"remark": "=1+1 $\\frac"})
    again = pj.load_result(name)
    for field in dataclasses.fields(result):
        np.testing.assert_array_equal(getattr(again, field.name), getattr(result, field.name))
    np.testing.assert_array_equal(pj.load("scan.cxi", probe=name).probe, result.probe[0])


def test_a_newer_format_is_refused():
    np.savez("result.npz", object=np.ones(3), format_version=99)
    with pytest.raises(pj.InputError, match="upgrade"):
        pj.load_result("result.npz")


def test_exports_hold_the_scan_the_object_and_the_pixel():
    assert main([*COMMAND, "--export", "out.cxi", "--export", "out.tif"]) == 0
    result, again = pj.load_result("result.h5"), pj.load("out.cxi")
    np.testing.assert_array_equal(again.intensities, w.FRAMES)
    np.testing.assert_array_equal(again.scan.positions, w.POSITIONS)
    with h5py.File("out.cxi") as file:
        np.testing.assert_array_equal(file["entry_1/image_1/data"], result.object)
        np.testing.assert_allclose(file["entry_1/data_1/translation"][:, :2], w.POSITIONS[:, ::-1] * w.PIXEL)
        basis, corner = (file[f"{w.DETECTOR}/{key}"][()] for key in ("basis_vectors", "corner_position"))
        np.testing.assert_allclose(basis, [[0, -w.PITCH, 0], [-w.PITCH, 0, 0]], rtol=1e-6)
        np.testing.assert_allclose(corner + 8.5 * basis.sum(axis=0), [0, 0, w.DISTANCE], atol=1e-9)
    with tifffile.TiffFile("out.tif") as file:
        amplitude, phase = file.asarray()
        assert file.pages[0].resolution[0] == pytest.approx(1e-6 / w.PIXEL, rel=1e-5)
    np.testing.assert_allclose(amplitude * np.exp(1j * phase), result.object, atol=1e-5)


def test_ctrl_c_saves_a_checkpoint_and_resume_finishes_it(monkeypatch, capsys, tmp_path):
    def press_at_pass_3(path, interval, settings, origin, _):
        return checkpoint.checkpoints(
            path, interval, settings, origin, lambda p: p.passes == 3 and signal.raise_signal(signal.SIGINT)
        )

    assert main(COMMAND) == 0
    finished = pj.load_result("result.h5")
    with monkeypatch.context() as patch:
        patch.setattr("ptyjax.cli.solving.checkpoints", press_at_pass_3)
        assert main(COMMAND) == 130
    assert pj.load_result("result.checkpoint.h5").status & pj.Status.UNFINISHED
    np.testing.assert_array_equal(pj.load_result("result.h5").object, finished.object)
    assert main([*COMMAND, "--resume", "--frames", "::2"]) == 2
    assert "of another scan" in capsys.readouterr().err
    assert main([*COMMAND, "--resume"]) == 0
    assert "from result.checkpoint.h5" in capsys.readouterr().out
    assert ref.error(pj.load_result("result.h5").object, finished.object, np.asarray(finished.lit)) < 0.01
    assert not (tmp_path / "result.checkpoint.h5").exists()


@pytest.mark.parametrize("early", [True, False])
def test_a_full_disk_harms_no_earlier_file(monkeypatch, capsys, tmp_path, early):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    assert main(COMMAND) == 0
    earlier = (tmp_path / "result.h5").read_bytes()
    before, usage = set(tmp_path.iterdir()), shutil.disk_usage(tmp_path)
    if early:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    else:
        monkeypatch.setattr(os, "fsync", full)
    assert main(COMMAND) == 2
    assert ("disk is full" if early else "No space left") in capsys.readouterr().err
    assert (tmp_path / "result.h5").read_bytes() == earlier
    assert set(tmp_path.iterdir()) == before


def test_no_input_is_overwritten_under_another_name(capsys):
    os.link("scan.cxi", "twin.cxi")
    assert main([*COMMAND, "--export", "twin.cxi"]) == 2
    assert "is an input" in capsys.readouterr().err


def test_info(capsys, tmp_path):
    assert main("info scan.cxi -o scan.png".split()) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert lines["pixel"] == "167 nm x 167 nm"
    assert float(lines["dose"].split()[0]) == pytest.approx(w.FRAMES.sum() / 30, rel=1e-3)
    assert (tmp_path / "scan.png").exists()
    w.hdf5("odd.h5", {"\x1b[2Jname": np.ones(3)})
    assert main("info odd.h5".split()) == 2
    assert "'\\x1b[2Jname' (3,)" in capsys.readouterr().out


@pytest.fixture
def long_scan(monkeypatch):
    """A result, and its scan with 30 MB of frames that are made as they are read, zero frequency first."""
    data = pj.load("scan.cxi", probe="probe.npy")
    result = data.reconstruct(pj.Auto(fixed_probe=True))
    frames = Stack(
        lambda some: (w.FRAMES[some % 30] + some[:, None, None]).astype("f4"), (30_000, 16, 16), np.dtype("f4")
    )
    monkeypatch.setattr("ptyjax.data.stack._CHUNK_PIXELS", 2**16)
    return result, dataclasses.replace(data, intensities=frames, scan=pj.Scan(w.POSITIONS, centered=False))


def test_a_cxi_export_streams_its_frames(long_scan, monkeypatch):
    result, data = long_scan
    expected = np.fft.fftshift(data.intensities[:], (1, 2))
    monkeypatch.setattr("ptyjax.data.stack.MOST_BYTES", 2**20)
    tracemalloc.start()
    pj.export(result, "out.cxi", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < expected.nbytes / 5
    with h5py.File("out.cxi") as file:
        np.testing.assert_array_equal(file["entry_1/data_1/data"][()], expected)
        np.testing.assert_array_equal(file["entry_1/image_1/data"], result.object)


def test_a_write_that_fails_among_the_frames_harms_no_earlier_file(long_scan, tmp_path):
    pj.export(long_scan[0], "out.cxi", pj.load("scan.cxi"))
    earlier = (tmp_path / "out.cxi").read_bytes()
    before, limits = set(tmp_path.iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000_000, limits[1]))
    try:
        with pytest.raises(pj.InputError, match="out.cxi: cannot be written: File too large"):
            pj.export(long_scan[0], "out.cxi", long_scan[1])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "out.cxi").read_bytes() == earlier and set(tmp_path.iterdir()) == before
