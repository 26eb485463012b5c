"""The measured scans, where they are at hand."""

import h5py
import numpy as np

from ptyjax.cli.main import main


def test_siemens_star(cases, tmp_path):
    scan = cases.siemens_star()
    np.savez(tmp_path / "star.npz", **scan)
    assert main(["reconstruct", str(tmp_path / "star.npz"), "-o", str(tmp_path / "result.h5")]) == 0
    with h5py.File(tmp_path / "result.h5") as file:
        assert cases.residual(scan, {key: value[()] for key, value in file.items()}) <= 0.110
