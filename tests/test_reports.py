"""Ordinary scans of the kinds that users report: each is read rightly, mended or flagged."""

import contextlib

import numpy as np
import pytest
from scans import small_scan

import ptyjax as pj
from benchmarks.cases import mishap_cases, report_cases
from ptyjax.cli.arguments import build_parser
from ptyjax.cli.main import main
from ptyjax.cli.reading import read
from ptyjax.diagnostics.doubts import doubt_of_positions
from ptyjax.io.preparing.floor import find_floor
from ptyjax.status import Geometry, Status, one_warning


def made(name, folder, seed=0):
    return report_cases.CASES[name](folder, np.random.default_rng(seed))


def loaded(folder, words, **more):
    with contextlib.chdir(folder):
        return read(build_parser().parse_args(["info", *words]), **more)


def solved(folder, case, words, kept=slice(None), **_):
    with contextlib.chdir(folder):
        assert main(["reconstruct", *words, "-q", "-o", "result.npz"]) == 0
    stored = dict(np.load(folder / "result.npz"))
    return pj.load_result(folder / "result.npz"), report_cases.error_of(case, stored, kept)


@pytest.mark.parametrize("name", ["nion", "repeated-frames", "two-motors", "vacuum-frame"])
def test_ordinary_inputs_give_their_own_counts_and_positions(tmp_path, name):
    report = made(name, tmp_path)
    data = loaded(tmp_path, report["words"])
    frames = report["case"]["intensities"].reshape(-1, 32, 32)
    np.testing.assert_array_equal(data.intensities, frames)
    true = report["case"]["positions"][report.get("kept", slice(None))]
    np.testing.assert_allclose(data.scan.positions - data.scan.positions[0], true - true[0], atol=0.7)


@pytest.mark.long
def test_counted_electrons_are_added_up(tmp_path, rng):
    case = report_cases.atoms(rng)
    data = loaded(tmp_path, report_cases.events(tmp_path, rng, case, 1.0)["words"])
    np.testing.assert_array_equal(data.intensities, case["intensities"].reshape(-1, 32, 32))


def test_counts_that_overflowed_a_signed_type_are_restored(tmp_path, rng):
    case = report_cases.wrapped(rng, mishap_cases.scan(rng), 50_000)
    assert case["intensities"].min() < -10_000
    data = pj.load(tmp_path / mishap_cases.cxi(tmp_path, case))
    np.testing.assert_array_equal(data.intensities, case["intensities"].view(np.uint16))


def test_a_dead_module_is_masked(tmp_path):
    data = loaded(tmp_path, made("dead-module", tmp_path)["words"])
    dead = np.zeros((32, 32), bool)
    dead[17:, :15] = True
    assert data.scan.mask[dead].all()
    assert not data.scan.mask[8:17, 8:24].any()


def test_wide_pixels_at_the_seams_are_split_and_keep_their_counts(tmp_path):
    report = made("wide-seams", tmp_path)
    frames = np.asarray(loaded(tmp_path, report["words"]).intensities)
    true = report["case"]["intensities"].reshape(-1, 34, 34)
    np.testing.assert_array_equal(frames[:, :14, 19:], true[:, :14, 19:])
    np.testing.assert_allclose(frames.sum(axis=(1, 2)), true.sum(axis=(1, 2)), rtol=1e-5)
    assert loaded(tmp_path, report["words"], mend=False).intensities.shape[1:] == (32, 32)


def test_a_colour_filter_is_masked(tmp_path):
    images = np.asarray(loaded(tmp_path, made("colour-mosaic", tmp_path)["words"]).intensities)
    rows, columns = np.indices(images.shape[1:])
    np.testing.assert_array_equal(np.isnan(images).all(axis=0), (rows + columns) % 2 == 0)


@pytest.mark.parametrize(("response", "store"), [(2, np.sqrt), ("log", np.log1p)])
def test_a_stated_response_is_undone(tmp_path, rng, response, store):
    case = mishap_cases.scan(rng)
    name = mishap_cases.cxi(tmp_path, case | dict(intensities=store(case["intensities"].astype(float))))
    np.testing.assert_allclose(pj.load(tmp_path / name, response=response).intensities, case["intensities"], rtol=1e-4)
    with pytest.raises(pj.InputError, match="--response must be"):
        pj.load(tmp_path / name, response="cubic")


def test_a_floor_is_found_from_the_tail_of_the_noise(rng):
    images = np.maximum(rng.normal(0, 10, (30, 64, 64)).round() - 12, 0)
    floor = find_floor(images)
    np.testing.assert_allclose([floor.height, floor.noise], [12.5, 10], rtol=0.15)
    assert abs(floor.restored(images).mean()) < 1
    assert find_floor(rng.poisson(0.3, (30, 64, 64)).astype(float)) is None


@pytest.mark.parametrize("name", ["amplitudes", "late-frame"])
@pytest.mark.long
def test_a_fault_that_the_frames_show_is_mended(tmp_path, name):
    report = made(name, tmp_path)
    result, error = solved(tmp_path, **report)
    assert error < report_cases.LIMIT
    assert result.status == Status.OK


@pytest.mark.long
@pytest.mark.parametrize("name", report_cases.CASES)
def test_each_report_is_right_or_flagged(tmp_path, name):
    report = made(name, tmp_path, seed=1)
    result, error = solved(tmp_path, **report)
    assert report.get("hopeless") if result.status else error <= report.get("limit", report_cases.LIMIT)


@pytest.mark.long
@pytest.mark.parametrize(("name", "cause"), [("amplitudes", "amplitudes or logarithms"), ("late-frame", "ahead of")])
def test_frames_that_are_fitted_as_they_are_get_the_cause_and_the_advice_mends_them(tmp_path, name, cause):
    report = made(name, tmp_path)
    case = report["case"]
    data = loaded(tmp_path, report["words"], mend=False)
    unmasked = pj.Scan(data.scan.positions, centered=True)
    result = pj.reconstruct(np.nan_to_num(data.intensities), None, scan=unmasked)
    assert result.status & Status.ABOVE_NOISE
    assert cause in result.message
    assert "`load` and the command mend that" in result.message
    assert solved(tmp_path, case, report["words"])[1] < report_cases.LIMIT


@pytest.mark.long
def test_the_advice_for_a_low_dose_mends_the_image():
    def fitted(dose):
        _, _, scan, counts = small_scan(dose=dose)
        return pj.reconstruct(counts, None, scan=scan)

    faint = fitted(5)
    assert faint.status & Status.UNRELIABLE
    assert "higher dose" in faint.message
    assert fitted(1e5).status == Status.OK


@pytest.mark.parametrize("status", [Status.LOW_OVERLAP, Status.UNRELIABLE])
def test_advice_fits_the_instrument(status):
    electrons, leds = (one_warning(status, geometry=own) for own in (Geometry.ELECTRON_RASTER, Geometry.LED_ARRAY))
    assert "LED" not in electrons
    assert "--probe" not in leds
    assert "--step" not in leds


def test_constant_frames_get_one_clear_error():
    _, _, scan, counts = small_scan()
    with pytest.raises(pj.InputError, match="no pattern"):
        pj.reconstruct(np.full_like(counts, 7), None, scan=scan)


def test_images_in_the_near_field_are_not_taken_for_a_far_field(tmp_path, rng):
    positions = 30 * np.indices((5, 5)).reshape(2, -1).T
    name = mishap_cases.cxi(tmp_path, dict(intensities=rng.poisson(1000, (25, 32, 32)), positions=positions))
    with pytest.raises(pj.InputError, match="--focus-distance"):
        pj.load(tmp_path / name)
    assert pj.load(tmp_path / name, near_field=False).intensities.shape == (25, 32, 32)


@pytest.mark.long
def test_a_wrong_distance_leaves_the_right_pixel(tmp_path, rng):
    case = mishap_cases.scan(rng)
    name = mishap_cases.cxi(tmp_path, case)
    true_pixel = pj.load(tmp_path / name).scan.pixel_size
    result = pj.load(tmp_path / name, distance=1.08 * mishap_cases.DISTANCE).reconstruct()
    assert result.status == Status.OK
    np.testing.assert_allclose(result.pixel_size, true_pixel, rtol=0.015)


def test_a_counter_that_loses_photons_is_not_ok(rng):
    case = mishap_cases.scan(rng)
    counts, scan = case["intensities"], pj.Scan(case["positions"], centered=True)
    result = pj.reconstruct(np.round(counts / (1 + 8 * counts / counts.max())), None, scan=scan)
    assert result.status
    assert "loses photons" in result.message


def test_a_run_of_frames_that_had_to_be_moved_is_in_doubt_and_jitter_is_not(rng):
    stated = 4.0 * np.indices((14, 14)).reshape(2, -1).T
    assert not doubt_of_positions(stated, 1.05 * stated + rng.normal(0, 1.2, stated.shape))
    slipped = stated + np.outer(np.arange(196) > 150, [0, 9])
    assert "slipped" in doubt_of_positions(stated, slipped)
