import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import ptyjax as pj
from ptyjax.cli.main import main
from ptyjax.tomography.projector import Projector

WAVELENGTH, PIXEL, RADIANS_A_VOXEL = 1.5e-10, 2e-8, 0.15
# Down, z, x, radius and density: a large ball that has a pore and two grains, so that it has a handedness.
BALLS = np.array([[0, 0, 0, 13, 1], [-2, 5, 3, 4, -0.8], [2, -5, 4, 3, 1], [0, -1, -7, 2.5, 1.2]])


def exact_projection(rows, columns, angle):
    seen = BALLS[:, 2] * np.cos(angle) + BALLS[:, 1] * np.sin(angle)
    squares = BALLS[:, 3] ** 2 - (rows[..., None] - BALLS[:, 0]) ** 2 - (columns[..., None] - seen) ** 2
    return 2 * np.sqrt(squares.clip(0)) @ BALLS[:, 4]


def voxels(shape, finer=3):
    axes = np.ix_(*[(np.arange(finer * side) - finer // 2) / finer - side // 2 for side in shape])
    inside = sum(own * (sum((a - c) ** 2 for a, c in zip(axes, at, strict=True)) < r**2) for *at, r, own in BALLS)
    return inside.reshape([n for side in shape for n in (side, finer)]).mean(axis=(1, 3, 5))


def scan_at(rng, angle, move):
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
    probe = np.fft.fftshift(np.fft.ifft2(np.exp(-((k / 0.2) ** 4) + 90j * k**2)))
    positions = np.indices((9, 13)).reshape(2, -1).T * 4 + rng.integers(0, 2, (117, 2))
    rows, columns = np.indices((65, 81)) - (np.array([32, 40]) + move)[:, None, None]
    phase = -RADIANS_A_VOXEL * ndimage.gaussian_filter(exact_projection(rows, columns, angle), 0.5)
    x = np.exp((1j + 0.05) * phase)
    frames = abs(np.fft.fft2([probe * x[r : r + 32, c : c + 32] for r, c in positions])) ** 2
    counts = rng.poisson(np.fft.fftshift(frames, (1, 2)) * 1e5 / frames[0].sum())
    return dict(intensities=counts, positions=positions, centered=True, wavelength=WAVELENGTH, pixel_size=PIXEL)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("series"), np.random.default_rng(0)
    angles, moves = rng.permutation(24) * np.pi / 24, rng.normal(0, 1, (24, 2))
    for number, (angle, move) in enumerate(zip(angles, moves, strict=True)):
        np.savez(folder / f"scan-{number:02}.npz", **scan_at(rng, angle, move), angle=angle)
    return sorted(map(str, folder.glob("*.npz"))), angles, moves


def error_of(delta):
    found = delta * 2 * np.pi * PIXEL / (WAVELENGTH * RADIANS_A_VOXEL)
    truth = ndimage.gaussian_filter(voxels(found.shape), 0.5)
    moved = ndimage.shift(found, np.subtract(*map(ndimage.center_of_mass, (truth, found))))
    return np.linalg.norm(moved - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("rows, side", [(3, 20), (4, 33)])
def test_back_projection_is_the_adjoint(rng, rows, side):
    projector = Projector(rng.uniform(-4, 4, 7), side)
    volume, images = (rng.standard_normal(shape, np.float32) for shape in ((rows, side, side), (7, rows, side)))
    assert np.vdot(projector.project(volume), images) == pytest.approx(
        np.vdot(volume, projector.back_project(images)), rel=1e-4
    )


def test_projections_are_those_of_balls():
    angles = np.array([0, 0.4, np.pi / 2, 2.5, -2])
    found = Projector(angles, 40).project(voxels((30, 40, 40)).astype(np.float32))
    rows, columns = (np.indices((90, 120)) - 1) / 3 - np.array([15, 20])[:, None, None]
    exact = [exact_projection(rows, columns, angle).reshape(30, 3, 40, 3).mean(axis=(1, 3)) for angle in angles]
    assert np.linalg.norm(found - np.array(exact)) < 0.015 * np.linalg.norm(exact)


def test_the_command_gives_a_volume_in_physical_units_and_names_a_failed_scan(series, tmp_path, capsys):
    files, angles, moves = series
    spoilt = dict(np.load(files[5]))
    spoilt["intensities"] = np.random.default_rng(0).permutation(spoilt["intensities"])
    np.savez(tmp_path / "spoilt.npz", **spoilt)
    files = [*files[:5], str(tmp_path / "spoilt.npz"), *files[6:]]
    output, stack = tmp_path / "volume.h5", tmp_path / "delta.tif"
    assert (
        main(["tomography", *files, "-o", str(output), "--export", str(stack), "--json", "-q", "--orientation", "0"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["status"] == "OK"

    volume = pj.load_volume(output)
    assert np.flatnonzero(~volume.used).tolist() == [5] and "spoilt.npz" in volume.notes[0]
    assert error_of(volume.delta) < 0.12 < error_of(volume.delta[:, ::-1])
    assert volume.beta.sum() / volume.delta.sum() == pytest.approx(0.05, rel=0.2)
    assert volume.electron_density.max() == pytest.approx(
        volume.delta.max() * 2 * np.pi / 2.818e-15 / WAVELENGTH**2, 1e-3
    )
    # A shift of the whole specimen looks like a move in each image, which nothing can tell from the stage's.
    unseen = np.c_[np.ones(24), np.cos(angles), np.sin(angles)][volume.used]
    misses = (volume.moves - moves)[volume.used]
    assert np.std(misses - unseen @ np.linalg.lstsq(unseen, misses)[0]) < 0.1

    np.testing.assert_array_equal(tifffile.imread(stack), volume.delta)
    with h5py.File(output) as file:
        plotted = file[file.attrs["default"]][file["entry"].attrs["default"]]
        assert plotted[plotted.attrs["signal"]].shape == volume.delta.shape
    assert sorted(path.name for path in tmp_path.iterdir()) == ["delta.tif", "spoilt.npz", "volume.h5", "volume.png"]


@pytest.mark.long
def test_it_goes_on_from_solved_scans_and_takes_results_and_flags_wrong_angles(series, tmp_path):
    files, angles, _ = series

    def stop(words):
        if words.startswith("aligning"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.tomography(pj.load_series(files), folder=tmp_path, progress=stop)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    mirrored = pj.tomography(pj.load_series(files), folder=tmp_path, reverse=True)
    assert len(kept) == 24 and kept == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert mirrored.status == 0 and error_of(mirrored.delta[:, ::-1]) < 0.12

    results = pj.load_series(sorted(kept))
    np.testing.assert_allclose(sorted(float(result.angle) for result in results), np.sort(angles))
    own = np.array([result.angle for result in results])
    assert "--angle-unit deg" in pj.tomography(results, np.degrees(own)).message
    assert pj.tomography(results, np.roll(own, 1)).status
    assert pj.tomography(results, 1.15 * own).status


@pytest.mark.parametrize(
    "change, words", [({"angle": None}, "has no angle"), ({"pixel_size": 3e-8}, "is of another series")]
)
def test_a_scan_that_does_not_belong_is_refused_before_any_work(series, tmp_path, capsys, change, words):
    files = series[0]
    np.savez(tmp_path / "odd.npz", **{k: v for k, v in (dict(np.load(files[0])) | change).items() if v is not None})
    assert main(["tomography", *files[1:], str(tmp_path / "odd.npz"), "-o", str(tmp_path / "volume.h5"), "-q"]) != 0
    said = capsys.readouterr().err
    assert "odd.npz" in said and words in said
    assert [path.name for path in tmp_path.iterdir()] == ["odd.npz"]


def test_one_cxi_file_gives_a_scan_for_each_orientation(rng, tmp_path):
    angles = np.repeat([0.2, 1.0, 2.5], 20)
    with h5py.File(tmp_path / "all.cxi", "w") as file:
        file["entry_1/data_1/data"] = rng.poisson(5, (60, 16, 16))
        file["entry_1/instrument_1/source_1/wavelength"] = WAVELENGTH
        detector, sample = "entry_1/instrument_1/detector_1", "entry_1/sample_1/geometry_1"
        file.update({f"{detector}/distance": 1.0, f"{detector}/x_pixel_size": 1e-4})
        file[f"{sample}/translation"] = rng.uniform(0, 2e-6, (60, 3)) * [1, 1, 0]
        file[f"{sample}/orientation"] = np.c_[np.cos(angles), 0 * angles, np.sin(angles), [[0, 1, 0]] * 60]
    scans = [read() for read in pj.load_series(tmp_path / "all.cxi")]
    assert [len(scan.intensities) for scan in scans] == [20] * 3
    np.testing.assert_allclose(np.abs([scan.angle for scan in scans]), [0.2, 1.0, 2.5])
    with pytest.raises(pj.InputError, match="ptyjax tomography"):
        pj.load(Path(tmp_path / "all.cxi"))
