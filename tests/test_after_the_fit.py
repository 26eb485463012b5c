"""A result's zero of phase, its place on the stage, `ptyjax show`, and `--settings`."""

import dataclasses
import json

import h5py
import numpy as np
import pytest
import tifffile
from scans import small_scan
from scipy import ndimage

import ptyjax as pj
from benchmarks.cases import mishap_cases, report_cases
from ptyjax.cli.main import main
from ptyjax.cli.report import describe_resolution
from ptyjax.result.reference import find_empty

PIXEL, CORNER = 2e-8, np.array([12.5e-3, -3.25e-3])
PARTICLE = (26, 30)


def specimen(shape):
    """A wedge of matter whose phase wraps, with air on its left, and one dense particle."""
    rows, columns = np.indices(shape)
    thickness = np.sqrt(np.maximum(columns - 21, 0)) * (1 + 0.1 * np.sin(rows / 2)) * 0.7
    thickness += 1.5 * np.exp(-((rows - PARTICLE[0]) ** 2 + (columns - PARTICLE[1]) ** 2) / 3)
    return np.exp((-0.04 - 1j) * ndimage.gaussian_filter(thickness, 0.7))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds a scan with positions in metres, far from the stage's zero, and the result of one command."""
    folder = tmp_path_factory.mktemp("after")
    _, probe, scan, _ = small_scan(side=12, step=3, dose=1e6)
    probe = ndimage.gaussian_filter(probe, 0.8)
    x = specimen(scan.object_shape(probe.shape))
    counts = np.random.default_rng(0).poisson(np.asarray(pj.measure(x, probe, scan, frequencies=16)))
    np.savez(folder / "scan.npz", intensities=counts, centered=True)
    np.savetxt(folder / "stage.csv", CORNER + PIXEL * scan.positions, "%.14f", ",", header="y (m),x (m)", comments="")
    flags = [
        "--positions",
        str(folder / "stage.csv"),
        "--pixel-size",
        "20nm",
        "--energy",
        "8keV",
        "--no-refine-positions",
    ]
    words = ["reconstruct", str(folder / "scan.npz"), "-q", "-o", str(folder / "result.h5"), "--empty", "auto"]
    assert main([*words, *flags, "--export", str(folder / "result.tif")]) == 0
    return folder


@pytest.fixture
def result(folder):
    return pj.load_result(folder / "result.h5")


def test_empty_space_has_no_phase_and_the_rest_has_its_own(folder, result):
    truth = specimen(result.object.shape)
    lit = np.asarray(result.lit)
    air = lit & (abs(truth - 1) < 1e-3)
    with h5py.File(folder / "result.h5") as file:
        phase = file["phase"][()]
    assert np.sqrt(np.mean(phase[air] ** 2)) < 0.03
    assert abs(abs(result.object)[air].mean() - 1) < 0.01
    true_phase = np.unwrap(np.angle(truth))
    assert true_phase[lit].min() < -np.pi
    assert np.sqrt(np.mean((phase - true_phase)[lit] ** 2)) < 0.2


def test_a_reference_leaves_the_frames_as_they_are(result):
    other = pj.referenced(result, np.s_[20:30, 32:36])
    assert abs(np.angle(other.object[20:30, 32:36].mean())) < 0.01
    before, after = (np.asarray(one.model.frames()) for one in (result, other))
    assert np.linalg.norm(after - before) < 0.03 * np.linalg.norm(before)


def test_a_specimen_that_fills_the_field_has_no_empty_space(result, rng):
    for seed in range(5):
        texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(80, 80)), 1 + seed)
        x = np.exp(1j * texture / texture.std()) + 0.01 * rng.normal(size=texture.shape)
        assert find_empty(x, np.ones(x.shape, bool)) is None
    full = dataclasses.replace(result, object=x[: len(result.object), : result.object.shape[1]], empty=None)
    assert "no empty space" in pj.referenced(full).choices[-1]


@pytest.mark.parametrize(("empty", "cause"), [(np.ones((3, 3)), "shape"), (np.s_[:1, :1], "no lit"), ("air", "auto")])
def test_a_reference_that_makes_no_sense_is_refused(result, empty, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.referenced(result, empty)


def test_the_stage_s_coordinates_are_kept(folder, result):
    stage = np.loadtxt(folder / "stage.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        result.stage_origin + np.asarray(result.positions, float) * PIXEL, stage, atol=0.01 * PIXEL
    )

    # The beam's middle is 8 pixels into its window.
    expected = CORNER + PIXEL * (np.array(PARTICLE) - 8)
    with h5py.File(folder / "result.h5") as file:
        plot = file["entry/phase"]
        curvature = ndimage.gaussian_laplace(plot["phase"][()], 1.2)[18:36, 25:36]
        row, column = np.unravel_index(curvature.argmax(), curvature.shape) + np.array([18, 25])
        assert plot["y"].attrs["units"] == "nm"
        np.testing.assert_allclose([1e-9 * plot["y"][row], 1e-9 * plot["x"][column]], expected, atol=PIXEL)
    with tifffile.TiffFile(folder / "result.tif") as file:
        described = file.imagej_metadata
    in_fiji = PIXEL * np.array([row - described["yorigin"], column - described["xorigin"]])
    np.testing.assert_allclose(in_fiji, expected, atol=PIXEL)


@pytest.mark.parametrize(("suffix", "head"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_show_draws_and_replaces_only_its_own_pictures(folder, tmp_path, capsys, suffix, head):
    picture = tmp_path / f"figure.{suffix}"
    words = ["show", str(folder / "result.h5"), "-o", str(picture), "--cmap", "magma", "--limits", "-4", "0.5"]
    for _ in range(2):
        assert main([*words, "--region", "15:40", "15:40"]) == 0
    assert picture.read_bytes().startswith(head)
    assert "144 frames of 16 x 16" in capsys.readouterr().out
    picture.write_bytes(head + b" a colleague's figure")
    assert main(words) == 2
    assert b"colleague" in picture.read_bytes()


def test_show_exports_what_the_command_would_have(folder, tmp_path):
    exports = ["--export", str(tmp_path / "again.tif"), "--export", str(tmp_path / "again.cxi")]
    assert main(["show", str(folder / "result.h5"), *exports]) == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "again.tif"), tifffile.imread(folder / "result.tif"))
    np.testing.assert_array_equal(
        pj.load(tmp_path / "again.cxi").intensities, np.load(folder / "scan.npz")["intensities"]
    )


def test_show_sets_another_zero_and_makes_one_table(folder, tmp_path, capsys):
    first, second = str(folder / "result.h5"), str(tmp_path / "other.h5")
    assert main(["show", first, "--empty", "20:30", "32:36", "--save", second]) == 0
    assert pj.load_result(second).empty.sum() == 40
    assert main(["info", second]) == 0
    assert "empty space of 40 pixels" in capsys.readouterr().out
    assert main(["show", first, second, "-o", str(tmp_path / "sheet.png")]) == 0
    rows = capsys.readouterr().out.splitlines()
    assert [row.split()[0] for row in rows] == ["result", first, second, "wrote"]


def test_plot_takes_the_colours_the_limits_and_the_region_and_marks_what_is_clipped(result):
    phase = pj.plot(result, cmap="magma", limits=(-1, 0.5), region=np.s_[15:40, 15:35]).axes[0]
    image, clipped = phase.images
    assert (image.get_cmap().name, image.get_clim(), image.get_array().shape) == ("magma", (-1, 0.5), (25, 20))
    np.testing.assert_array_equal(~clipped.get_array().mask, image.get_array() < -1.75)
    with pytest.raises(pj.InputError, match="colour map"):
        pj.plot(result, cmap="sunset")


def test_settings_repeat_a_run_and_give_way_to_the_command_line(folder, tmp_path, result, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["reconstruct", "--settings", str(folder / "result.h5"), "-q", "-o", "again.h5"]) == 0
    np.testing.assert_array_equal(pj.load_result("again.h5").object, result.object)
    assert main(["show", "again.h5", "--empty", ":", "0:26", "--save", "zeroed.h5"]) == 0
    assert main(["reconstruct", "--settings", "zeroed.h5", "-q", "-o", "twice.h5"]) == 0
    np.testing.assert_allclose(*(pj.load_result(name).object for name in ("zeroed.h5", "twice.h5")), atol=1e-5)

    (tmp_path / "other.npz").write_bytes((folder / "scan.npz").read_bytes())
    assert main(["reconstruct", "other.npz", "--settings", "again.h5", "--wavelength", "1A", "-q", "-o", "b.h5"]) == 0
    with h5py.File("b.h5") as file:
        settings = json.loads(file["settings"][()])
    assert (settings["energy"], settings["wavelength"], settings["refine_positions"]) == (None, "1A", False)


def test_a_resolution_that_the_pixel_limits_says_so():
    rings = np.linspace(0, 0.5, 5)
    assert "limited by the pixel" in describe_resolution(pj.Resolution(1.0, 2e-8, rings, 1 + 0 * rings, 0 * rings))


def test_a_turned_cube_s_exports_have_the_scan_s_axes_and_square_pixels(tmp_path, rng):
    case = report_cases.atoms(rng, (10, 16))
    np.save(tmp_path / "cube.npy", np.rot90(case["intensities"], axes=(2, 3)))
    words = ["reconstruct", str(tmp_path / "cube.npy"), *mishap_cases.MICROSCOPE, "-q", "-o", str(tmp_path / "r.h5")]
    assert main([*words, "--export", str(tmp_path / "r.tif")]) == 0
    result = pj.load_result(tmp_path / "r.h5")
    assert result.object.shape[0] > result.object.shape[1]
    drawn = pj.plot(result).axes[0].images[0].get_array().filled(np.nan)
    assert drawn.shape[0] < drawn.shape[1]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "r.tif")[1], drawn, atol=1e-5)
    with h5py.File(tmp_path / "r.h5") as file:
        np.testing.assert_allclose(file["entry/phase/phase"], drawn, atol=1e-5)
        np.testing.assert_allclose(np.diff(file["entry/phase/y"])[0], np.diff(file["entry/phase/x"])[0])
