"""Images as cameras and people save them give the values of the plain file, and huge side arrays are not read."""

import time

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
import writers as w

import ptyjax as pj

ARRAY = dict(led_grid=(3, 4), led_pitch="4mm", led_height="8cm", na=0.1, magnification=4, detector_pixel="6um")
GREEN = np.random.default_rng(0).integers(300, 60000, (12, 20, 24)).astype("uint16")
COLOUR = np.stack([GREEN // 3, GREEN, GREEN // 2], axis=-1)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def colour_pngs(path):
    path.mkdir()
    for number, image in enumerate(COLOUR):
        (path / f"{number}.png").write_bytes(imagecodecs.png_encode(image))


def white_is_zero(path):
    tifffile.imwrite(path, 65535 - GREEN, photometric="miniswhite")


def planar(path):
    tifffile.imwrite(path, np.moveaxis(COLOUR, -1, 1), photometric="rgb", planarconfig="separate")


def planar_folder(path):
    path.mkdir()
    for number, image in enumerate(np.moveaxis(COLOUR, -1, 1)):
        tifffile.imwrite(path / f"{number}.tif", image, photometric="rgb", planarconfig="separate")


def hyperstack(path):
    tifffile.imwrite(path, np.moveaxis(COLOUR, -1, 1).reshape(3, 4, 3, 20, 24), imagej=True, metadata={"axes": "TZCYX"})


def grey_hyperstack(path):
    tifffile.imwrite(path, GREEN.reshape(3, 4, 20, 24), imagej=True, metadata={"axes": "TZYX"})


def matlab(path):
    scipy.io.savemat(path, {"images": np.moveaxis(COLOUR, 0, -1)}, appendmat=False)


def thumbnail_first(path):
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((5, 6, 3), "uint8"), subfiletype=1)
        for image in GREEN:
            file.write(image)


def thumbnail_last(path):
    with tifffile.TiffWriter(path) as file:
        file.write(GREEN)
        file.write(np.zeros((5, 6), "uint8"))


def dark_beside(path):
    path.mkdir()
    for name, image in zip([*range(12), "dark"], [*GREEN, 0 * GREEN[0] + 7], strict=True):
        tifffile.imwrite(path / f"{name}.tif", image)


@pytest.mark.parametrize(
    "write",
    [colour_pngs, white_is_zero, planar, planar_folder, hyperstack, grey_hyperstack, matlab]
    + [thumbnail_first, thumbnail_last, dark_beside],
)
def test_led_images_keep_their_values(write, tmp_path):
    write(tmp_path / "images")
    data = pj.load("images", wavelength="530nm", **ARRAY)
    np.testing.assert_array_equal(data.intensities, GREEN)
    assert ("dark.tif" in " ".join(data.notes)) == (write is dark_beside)


def test_white_as_zero_is_undone_for_frames_but_not_for_a_mask():
    mask = np.eye(16, dtype=bool)
    tifffile.imwrite("frames.tif", 65535 - w.FRAMES, photometric="miniswhite")
    tifffile.imwrite("mask.tif", mask)
    data = pj.load("frames.tif", positions=w.POSITIONS, mask="mask.tif")
    np.testing.assert_array_equal(data.intensities, np.where(mask, np.nan, w.FRAMES))


def test_a_cxi_file_whose_sample_turns_is_refused():
    def write(angles):
        cosines = np.c_[np.cos(angles), 0 * angles, np.sin(angles), 0 * angles, 1 + 0 * angles, 0 * angles]
        w.cxi("scan.cxi", **{"entry_1/sample_1/geometry_1/orientation": cosines})

    write(np.zeros(30))
    np.testing.assert_array_equal(pj.load("scan.cxi").intensities, w.FRAMES)
    write(np.repeat([0, 0.01, 0.02], 10))
    with pytest.raises(pj.InputError, match="changes from frame to frame"):
        pj.load("scan.cxi")


@pytest.mark.parametrize("name", ["mask", "data_dark", "qe_mask", "own file"])
def test_a_huge_map_of_the_detector_is_refused_unread(name):
    w.cxi("scan.cxi")
    with h5py.File("mask.h5" if name == "own file" else "scan.cxi", "a") as file:
        file.pop(f"{w.DETECTOR}/{name}", None)
        file.create_dataset(f"{w.DETECTOR}/{name}", (50_000, 50_000), "u1", chunks=True)
    began = time.process_time()
    with pytest.raises(pj.InputError, match=r"has shape \(50000, 50000\)"):
        pj.load("scan.cxi", mask="mask.h5" if name == "own file" else None)
    assert time.process_time() - began < 1
