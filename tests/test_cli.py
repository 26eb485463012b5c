import subprocess
import sys
from unittest.mock import Mock

import h5py
import jax
import numpy as np
import pytest
import reference as ref

from ptyjax.cli.main import main


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def line_scan(rng, **changes):
    x = ref.white(rng, 32)
    scan = dict(intensities=ref.full_scan(x, ref.gaussian(4)), positions=ref.grid([32]), probe=ref.gaussian(4))
    scan |= dict(periodic=True, centered=False, remark="other keys are ignored") | changes
    np.savez("scan.npz", **{key: value for key, value in scan.items() if value is not None})
    return x


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); from ptyjax import *;"
        "assert not {'h5py', 'matplotlib', 'tqdm', 'tifffile'} & set(sys.modules);"
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("flags", ["", "--solver completion --epsilon 0 --double", "--solver wirtinger"])
def test_reconstruct_a_periodic_line(rng, tmp_path, flags):
    x = line_scan(rng)
    assert main(["reconstruct", "scan.npz", "-o", "result.npz", *flags.split()]) == 0
    assert ref.error(np.load("result.npz")["object"], x) < (1e-8 if "double" in flags else 1e-3)
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_then_reconstruct_with_the_centring_left_out(capsys):
    assert main("simulate -o scan.npz --shape 36 40 --step 2 --dose 1e6 --phase-range 1".split()) == 0
    scan = dict(np.load("scan.npz"))
    np.savez("bare.npz", intensities=scan["intensities"], probe=scan["probe"], positions=scan["positions"] - 7e6)
    assert main("reconstruct bare.npz -o result.h5 --fixed-probe".split()) == 0
    assert "zero frequency is in the middle" in capsys.readouterr().out
    with h5py.File("result.h5") as file:
        result = {key: value[()] for key, value in file.items() if key != "entry"}
    np.testing.assert_array_equal(result["probe"], scan["probe"][None])
    np.testing.assert_array_equal(result["positions"], scan["positions"])
    assert ref.error(result["object"], scan["truth"], result["lit"]) < 0.1
    assert result["residual"] == pytest.approx(ref.residual(scan["intensities"], True, result), rel=1e-3)


def test_centring_of_a_white_object_is_found_by_fitting(rng):
    x = ref.white(rng, 32)
    line_scan(rng, intensities=np.fft.fftshift(ref.full_scan(x, ref.gaussian(4)), 1), centered=None)
    assert main("reconstruct scan.npz -o result.npz".split()) == 0
    assert ref.error(np.load("result.npz")["object"], x) < 1e-3


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        (dict(positions=None), "", "'positions' is missing"),
        (dict(positions=ref.grid([31])), "", "'positions' has 31"),
        (dict(probe=np.ones(40)), "", "'probe' of shape (40,) is longer than the object"),
        (dict(probe=np.ones(6)), "--solver blockpr", "'intensities' has too few frequencies"),
        (dict(mask=np.zeros(5, bool)), "", "'mask' has shape"),
        (dict(periodic="yes"), "", "'periodic'"),
        (dict(intensities=np.array([{}])), "", "'intensities'"),
        (dict(intensities=np.zeros((32, 7))), "", "'intensities' is zero"),
    ],
)
def test_a_bad_scan_gets_one_line_and_no_file(rng, tmp_path, capsys, changes, flags, cause):
    line_scan(rng, **changes)
    assert main(["reconstruct", "scan.npz", "-o", "result.h5", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "scan.npz" in line
    assert cause in line
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npz"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("reconstruct absent.npz -o result.h5", "absent.npz: cannot be read"),
        ("reconstruct cut.npz -o result.h5", "cut.npz: is cut short"),
        ("reconstruct scan.npz -o scan.npz", "scan.npz: is an input"),
        ("reconstruct scan.npz -o absent/result.h5", "cannot be written"),
        ("reconstruct scan.npz -o result.txt", "must end in"),
        ("reconstruct scan.npz -o result.h5 --epsilon 0.1", "--epsilon needs"),
        ("simulate -o new.npz --shape 4", "'--size' of shape (8,) is longer"),
    ],
)
def test_bad_files_and_flags_get_one_line(rng, tmp_path, capsys, command, cause):
    line_scan(rng)
    whole = (tmp_path / "scan.npz").read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[:900])
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert (tmp_path / "scan.npz").read_bytes() == whole


@pytest.mark.long
def test_demo(tmp_path, capsys):
    assert main(["demo"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.strip()]
    errors = {row[0]: float(row[1]) for row in rows if row[0] in ("SubspaceCompletion", "WirtingerFlow")}
    assert errors["SubspaceCompletion"] < 0.1 and ["status", "OK."] in [row[:2] for row in rows]
    assert (tmp_path / "demo.png").stat().st_size > 10_000


def test_help_does_not_wait_for_jax():
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "ptyjax", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "reconstruct" in run.stdout and "ptyjax.cli.main" in imported and "jax" not in imported


@pytest.mark.parametrize("command", ["reconstruct scan.npz -o result.h5", "simulate -o scan.npz", "design"])
@pytest.mark.parametrize(
    ("error", "start"),
    [
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate\n9 GiB"), "the device is out of memory; "),
        (jax.errors.JaxRuntimeError("INTERNAL: Out of memory allocating 9 bytes"), "the device is out of memory; "),
        (MemoryError("not even one frame fits"), "not even one frame fits"),
        (MemoryError(), "out of memory; "),
    ],
)
def test_running_out_of_memory_gets_one_line(monkeypatch, capsys, command, error, start):
    monkeypatch.setattr(f"ptyjax.cli.{command.split()[0]}.run", Mock(side_effect=error))
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"ptyjax: {start}")


def test_an_allocation_that_really_fails_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr("ptyjax.cli.demo.run", lambda _: jax.numpy.ones((2**23, 2**23)).block_until_ready())
    assert main(["demo"]) == 1
    assert "ptyjax: the device is out of memory" in capsys.readouterr().err


def test_a_fault_of_ours_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("ptyjax.cli.demo.run", Mock(side_effect=jax.errors.JaxRuntimeError("INTERNAL: a fault")))
    with pytest.raises(jax.errors.JaxRuntimeError, match="a fault"):
        main(["demo"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate e.json -o a.npz --dose 5", "--dose is not for an experiment"),
        ("simulate -o a.npz --object white --phase-range=2", "--phase-range"),
        ("simulate -o a.h5", "must end in .npz"),
        ("design e.json --vary step=1A:2A --start w.npy", "--start is for the design of a window"),
        ("design --start w.npy --size 4", "--size"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_huge_seed_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", "-o", "a.npz", "--seed", "9" * 30])
    assert "--seed" in capsys.readouterr().err


def test_a_scan_along_a_line_is_drawn(tmp_path):
    assert main(["simulate", "-o", str(tmp_path / "line.npz"), "--shape", "40"]) == 0
    assert main(["info", str(tmp_path / "line.npz"), "-o", str(tmp_path / "line.png")]) == 0
    assert (tmp_path / "line.png").stat().st_size > 10_000
