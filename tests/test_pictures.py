"""What people see of a result: its picture, its numbers, and its file in other programs."""

import dataclasses
import gc
import io

import h5py
import numpy as np
import pytest
import reference as ref
from PIL import Image
from test_mishaps import sound
from test_real_scans import FIXED, beam, scan

import ptyjax as pj
from ptyjax.analysis.view import view_of
from ptyjax.data.frames import Frames
from ptyjax.plots.live import Preview
from ptyjax.units import with_uncertainty


@pytest.fixture(scope="module")
def watched():
    pictures = []
    return pj.reconstruct(
        sound()[1], beam(), FIXED, scan=scan(pixel_size=2e-8), progress=Preview(pictures.append)
    ), pictures


def test_a_picture_comes_while_the_fit_runs(watched):
    assert np.std(np.asarray(Image.open(io.BytesIO(watched[1][0])))) > 10


def test_the_image_is_large_and_blank_where_it_is_not_lit(watched):
    result = dataclasses.replace(watched[0], object=np.where(watched[0].lit, watched[0].object, 1e3))
    phase, amplitude, *others = pj.plot(result).axes
    assert phase.get_position().height > 2 * max(axes.get_position().height for axes in others)
    assert amplitude.images[0].get_clim()[1] < 1 and amplitude.images[0].get_array().shape < result.object.shape
    assert f"residual {float(result.history[-1]):.4f}" in [axes.get_title() for axes in others]


@pytest.mark.parametrize(("pixel", "label"), [(None, "200 pixels"), (np.full(2, 1e-8), "2 µm")])
def test_a_huge_object_is_drawn_from_fewer_pixels_with_a_true_scale_bar(watched, pixel, label):
    ramp = np.exp(0.01j * np.arange(1500), dtype="c8") * np.ones((1500, 1), "f4")
    phase = pj.plot(dataclasses.replace(watched[0], object=ramp, lit=None, pixel_size=pixel)).axes[0]
    drawn, (bar, text) = phase.images[0].get_array(), phase.artists[0].get_child().get_children()
    assert drawn.shape == (750, 750) and np.ptp(drawn) == pytest.approx(14.98, abs=0.01)
    assert text.get_text() == label and bar.get_children()[0].get_width() == pytest.approx(100)


def test_a_watched_fit_lets_go_of_its_frames_without_the_garbage_collector(watched):
    """The command seldom collects, so tiles and the scans of a series would pile up."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is Frames for each in gc.get_objects())
        pj.reconstruct(sound()[1], beam(), FIXED, scan=scan(pixel_size=2e-8), progress=lambda now: now.snapshot())
        assert sum(type(each) is Frames for each in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize("degrees", [30, -126])
def test_a_turned_raster_is_drawn_along_its_axes(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, sin], [-sin, cos]])
    down, across = np.moveaxis((np.moveaxis(np.indices((99, 99)), 0, -1) - 49) @ turn.T, -1, 0)
    view = view_of((abs(down) < 20) & (abs(across) < 30), 3 * ref.grid((9, 12)) @ turn, None)
    assert view.shown.mean() > 0.85  # Unturned, half of it would be empty.
    assert np.nanmedian(np.diff(view.of(down), axis=0)) == pytest.approx(1, abs=1e-3)
    assert np.nanmedian(np.diff(view.of(across), axis=1)) == pytest.approx(1, abs=1e-3)


def test_silx_finds_the_phase_with_its_axes(watched, tmp_path):
    nxdata = pytest.importorskip("silx.io.nxdata")
    pj.save_result(watched[0], tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        found = nxdata.get_default(file)
        np.testing.assert_array_equal(found.signal, pj.unwrapped_phase(watched[0]))
        assert [(axis.attrs["units"], round(axis[1] - axis[0])) for axis in found.axes] == [("nm", 20)] * 2


@pytest.mark.parametrize(
    ("value", "error", "said"),
    [(12572e-9, 2.1e-7, "12.6 ± 0.2 µm"), (-4.04e-9, 9.7e-11, "-4.0 ± 0.1 nm"), ([3e-11, 3e-11], None, "0.3 Å")],
)
def test_a_value_is_rounded_to_its_uncertainty(value, error, said):
    assert with_uncertainty(value, error) == said
