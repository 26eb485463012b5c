"""Reading a resolution, or the lack of one, from a ring correlation."""

import types

import h5py
import numpy as np
import pytest
import reference as ref
import writers as w

from ptyjax.analysis.resolution import half_period
from ptyjax.cli.main import main


@pytest.mark.parametrize(
    ("rings", "pixels"),
    [
        ("++++++++++", 1),
        ("+++++-----", 10 / 5.5),
        ("++-++++---", 10 / 7.5),
        ("--+++++---", 10 / 7.5),
        ("----------", np.inf),
        ("------++--", np.inf),
    ],
)
def test_where_the_correlation_is_lost(rings, pixels):
    margin = np.array([0.1 if ring == "+" else -0.1 for ring in rings])
    assert half_period((np.arange(10) + 0.5) / 20, margin) == pytest.approx(pixels)


def test_halves_that_share_nothing_have_no_resolution(tmp_path, monkeypatch, capsys, rng):
    def unrelated(frames, probe, solver, scan, progress):
        return types.SimpleNamespace(object=ref.white(rng, scan.object_shape(probe.shape[1:])))

    figures = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ptyjax.analysis.resolution.reconstruct", unrelated)
    monkeypatch.setattr("ptyjax.plots.result.save_picture", lambda figure, *_: figures.append(figure))
    w.native("scan.npz", probe=w.PROBE)
    assert main("reconstruct scan.npz -o result.h5 --fixed-probe --pixel-size 10nm --resolution".split()) == 0
    assert "resolution none: " in capsys.readouterr().out
    assert "ring correlation: no resolution" in [axes.get_title() for axes in figures[0].axes]
    with h5py.File("result.h5") as file:
        assert file["resolution_pixels"][()] == file["resolution_metres"][()] == np.inf
