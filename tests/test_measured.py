"""The measured scans in the folder that PTYJAX_SCANS names, each by one command."""

import h5py
import pytest

import ptyjax as pj
from benchmarks.cases import cases, scans
from ptyjax.cli.main import main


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


@pytest.mark.long
def test_siemens_star(tmp_path):
    reconstruct(scans.STAR, "", tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert (
            cases.residual(cases.siemens_star(), {key: value[()] for key, value in file.items() if key != "entry"})
            <= 0.095
        )


@pytest.mark.long
def test_near_field(tmp_path):
    flags = "--focus-distance 3.65mm"
    reconstruct(scans.NEAR_FIELD, flags, tmp_path / "result.h5")
    result = pj.load_result(tmp_path / "result.h5")
    assert result.residual <= 0.0352  # Without its effects it stalls at 0.06.
    assert (abs(result.pixel_size - 179e-9) < 1e-9).all()


@pytest.mark.long
@pytest.mark.parametrize("name", scans.CELLS)
def test_cells_keep_their_contrast_whatever_floor_was_clipped(tmp_path, name):
    array = "--led-grid 13 13 --led-pitch 8.128mm --led-height 98mm"
    optics = "--na 0.13 --magnification 4 --detector-pixel 6.5um --wavelength 505nm"
    reconstruct(name, f"{array} {optics}", tmp_path / "result.h5")
    result = pj.load_result(tmp_path / "result.h5")
    assert result.status == pj.Status.OK
    assert 0.07 < abs(result.object).std() / abs(result.object).mean() < 0.14
