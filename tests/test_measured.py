"""The measured scans, where they are at hand, each by one command."""

from pathlib import Path

import h5py

import ptyjax as pj
from ptyjax.cli.main import main


def reconstruct(cases, name, flags, output):
    assert (
        main(["reconstruct", str(Path(cases.__file__).parent / "data" / name), "-o", str(output), *flags.split()]) == 0
    )


def test_siemens_star(cases, tmp_path):
    reconstruct(cases, "siemens-star-small.npz.bz2", "", tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert cases.residual(cases.siemens_star(), {key: value[()] for key, value in file.items()}) <= 0.095


def test_near_field(cases, tmp_path):
    flags = "--focus-distance 3.65mm --refine-positions"
    reconstruct(cases, "PETRAIII_P25_Near_Field_Ptycho.cxi", flags, tmp_path / "result.h5")
    result = pj.load_result(tmp_path / "result.h5")
    assert result.residual <= 0.037
    assert (abs(result.pixel_size - 179e-9) < 1e-9).all()
