"""The measured scans in the folder that PTYJAX_SCANS names, each by one command."""

import h5py
import pytest

import ptyjax as pj
from benchmarks.cases import cases, scans
from ptyjax.cli.main import main

# Trials would triple the time. benchmarks/real_scans.py runs these scans with them.
NO_TRIALS = "--modes 1 --slices 1 --no-refine-positions --no-motion --no-varying-probe --no-blur --no-tails"


def reconstruct(name, flags, output):
    try:
        path = scans.find(name)
    except scans.Unavailable as reason:
        pytest.skip(str(reason))
    assert main(["reconstruct", str(path), "-o", str(output), *flags.split()]) == 0


def test_a_scan_with_other_contents_is_refused_and_not_skipped(tmp_path, monkeypatch):
    monkeypatch.setenv("PTYJAX_SCANS", str(tmp_path))
    with pytest.raises(scans.Unavailable, match="is not in"):
        scans.find(scans.STAR)
    (tmp_path / scans.STAR).write_bytes(b"half a download")
    with pytest.raises(ValueError, match="SHA-256"):
        scans.find(scans.STAR)


def test_siemens_star(tmp_path):
    reconstruct(scans.STAR, NO_TRIALS, tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert cases.residual(cases.siemens_star(), {key: value[()] for key, value in file.items()}) <= 0.095


def test_near_field(tmp_path):
    flags = f"--focus-distance 3.65mm {NO_TRIALS} --refine-positions"
    reconstruct(scans.NEAR_FIELD, flags, tmp_path / "result.h5")
    result = pj.load_result(tmp_path / "result.h5")
    assert result.residual <= 0.037
    assert (abs(result.pixel_size - 179e-9) < 1e-9).all()
