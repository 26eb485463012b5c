"""Of two twins that give the same frames, the image is the one that the beam's physics allows, or is flagged."""

import re

import numpy as np
import pytest
from test_real_scans import POSITIONS, beam, expose, sample, scan

import ptyjax as pj
from benchmarks.cases import cases, mishap_cases, report_cases
from ptyjax.cli.main import main
from ptyjax.design.rehearsal import rehearse
from ptyjax.instruments.orientation import after
from ptyjax.instruments.signs import sign_by_absorption
from ptyjax.io.preparing.resample import orient

X_RAYS, LIGHT = 1.5e-10, 6e-7


def absorbing(rng, sign):
    return np.exp((sign * 1j - 0.1) * np.angle(sample(rng, 2.0)))


def turned(counts, orientation):
    """About the pixel of zero frequency."""
    return np.roll(orient(counts, orientation), (orientation & 2 > 0, orientation & 1), (1, 2))


def phase_against_loss(result):
    x = np.asarray(result.object)[result.lit]
    return np.corrcoef(np.angle(x), -abs(x))[0, 1]


@pytest.mark.parametrize(
    ("orientation", "wavelength"), [(1, X_RAYS), (2, X_RAYS), (3, X_RAYS), (4, X_RAYS), (2, LIGHT)]
)
def test_matter_lowers_the_phase_of_x_rays_and_raises_that_of_light(rng, orientation, wavelength):
    sign, beamstop = 1 if wavelength == LIGHT else -1, np.zeros((32, 32), bool)
    beamstop[15:18, 15:18] = True
    counts = turned(rng.poisson(expose(absorbing(rng, sign), beam())), orientation)
    result = pj.reconstruct(counts, None, scan=scan(mask=beamstop, wavelength=wavelength))
    assert result.status == 0 and result.noise_ratio < 1.1 and sign * phase_against_loss(result) > 0.5
    assert f"(--orientation {orientation})" in " ".join(result.choices)


def test_a_probe_that_fits_confirms_the_stated_geometry(rng):
    result = pj.reconstruct(rng.poisson(expose(absorbing(rng, 1), beam())), beam(), scan=scan(wavelength=X_RAYS))
    assert result.status == 0 and phase_against_loss(result) > 0.5


def test_an_unknown_beam_is_taken_for_x_rays_and_flagged(rng):
    result = pj.reconstruct(turned(rng.poisson(expose(absorbing(rng, -1), beam())), 2), None, scan=scan())
    assert result.status == pj.Status.AMBIGUOUS_SIGN and "X-rays" in result.message
    assert phase_against_loss(result) < -0.5


@pytest.mark.long
def test_where_nothing_can_tell_the_named_flag_gives_the_other_sign(rng, tmp_path):
    phase = np.angle(sample(rng, 2.0))
    counts = turned(rng.poisson(expose(np.exp(1j * phase), beam())), 1)
    np.savez(tmp_path / "scan.npz", intensities=counts, positions=POSITIONS, centered=True, wavelength=X_RAYS)
    first = pj.load(tmp_path / "scan.npz").reconstruct()
    assert first.status == pj.Status.AMBIGUOUS_SIGN
    other = pj.load(tmp_path / "scan.npz", orientation=re.search(r"--orientation (\d)", first.message)[1]).reconstruct()
    assert other.status == 0

    def agreement(result):
        """The phase under the middle of each frame does not depend on the image's axes."""
        found = np.angle(np.asarray(result.object)[*(np.asarray(result.positions).round().astype(int) + 16).T])
        plane = np.c_[POSITIONS, np.ones(len(POSITIONS))]
        both = np.c_[found, phase[*(POSITIONS.round().astype(int) + 16).T]]
        return np.corrcoef((both - plane @ np.linalg.lstsq(plane, both)[0]).T)[0, 1]

    assert agreement(first) * agreement(other) < -0.6


@pytest.mark.parametrize("name", ["holey-film", "defocus-sign", "turned-array", "ptylab-leds"])
def test_a_reported_scan_has_the_right_sign_or_is_flagged(name, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = report_cases.CASES[name](tmp_path, rng)
    assert main(["reconstruct", *report["words"], "-q", "-o", "result.npz"]) == 0
    result = dict(np.load("result.npz"))
    if name == "defocus-sign":
        assert result["status"] == pj.Status.AMBIGUOUS_SIGN and "Without --defocus" in str(result["message"])
    else:
        assert result["status"] == 0 and report_cases.error_of(report["case"], result, None) < report["limit"]
        assert ("--orientation 3" in str(result["choices"])) == (name == "turned-array")


def test_calibration_alone_finds_a_holey_films_rotation(rng, tmp_path):
    report_cases.holey_film_case(tmp_path, rng)
    found = pj.calibrate(np.load(tmp_path / "frames.npy"), *mishap_cases.MICROSCOPE[1:4:2], "0.6A")
    assert abs(found.rotation) < 0.05 and found.defocus > 0


def test_an_amplitude_that_has_nothing_to_do_with_the_phase_shows_no_sign():
    for seed in range(40):
        x = cases.specimen(np.random.default_rng(seed), 160, 3.0)[: 30 + 3 * seed, : 30 + 3 * seed]
        assert sign_by_absorption(x, np.ones(x.shape, bool)) == 0


def test_a_wrong_focus_is_not_taken_for_absorption(rng):
    squared = np.add.outer(*[np.fft.fftfreq(85) ** 2] * 2)
    for distance in (-3, 3):
        x = np.fft.ifft2(np.fft.fft2(np.exp(1j * np.angle(sample(rng)))) * np.exp(1j * distance * squared))
        assert sign_by_absorption(x, np.pad(np.ones((65, 65), bool), 10)) == 0


def test_orientations_compose_as_they_do_on_frames():
    frame = np.arange(4).reshape(1, 2, 2)
    for first, second in np.ndindex(8, 8):
        np.testing.assert_array_equal(orient(orient(frame, first), second), orient(frame, after(first, second)))


@pytest.mark.parametrize(("beam_of", "sign"), [(dict(energy="8keV"), -1), (dict(wavelength="500nm"), 1)])
def test_a_simulated_specimen_has_its_beams_sign(beam_of, sign):
    pixel = 2e-8 if sign < 0 else 6e-5
    experiment = pj.Experiment(**beam_of, pixel_size=pixel, detector=16, semi_angle=1e-3, step=4 * pixel, dose=1e16)
    truth = rehearse(experiment, "chip", 0)[2].ravel()
    assert sign * np.corrcoef(np.angle(truth), -abs(truth))[0, 1] > 0.9
