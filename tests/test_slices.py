"""Thick specimens, against a propagation by dense matrices."""

import jax
import numpy as np
import pytest
import reference as ref
import tifffile
from scipy import linalg, ndimage
from test_real_scans import POSITIONS, beam, scan

import ptyjax as pj
from ptyjax.effects.slices import Slices
from ptyjax.instruments.gauge import shared_by_slices
from ptyjax.model.model import model_on
from ptyjax.numerics.ramps import wave_vector

UNITS = dict(pixel_size=2e-8, wavelength=1e-10)
GAP = 2.4e-4


def dense_frames(slices, probe, positions, gap):
    """Whole-pixel positions, and centred frames."""
    side = probe.shape[-1]
    dft = linalg.dft(side, "sqrtn")
    k = np.fft.fftfreq(side, UNITS["pixel_size"])
    onward = dft.conj().T @ np.diag(np.exp(-1j * np.pi * UNITS["wavelength"] * gap * k**2)) @ dft
    frames = []
    for row, column in positions:
        first, *others = slices[:, row : row + side, column : column + side]
        waves = first * probe.reshape(-1, side, side)
        for patch in others:
            waves = patch * (onward @ waves @ onward.T)
        frames.append(np.sum(abs(dft @ waves @ dft.T) ** 2, axis=0))
    return np.fft.fftshift(frames, (1, 2))


def small(rng):
    positions = ref.grid((3, 3), 2)
    return ref.white(rng, (3, 10, 10)), ref.white(rng, (2, 6, 6)), positions, pj.Scan(positions, centered=True, **UNITS)


def test_measure_against_dense_matrices(rng):
    slices, probe, positions, places = small(rng)
    found = pj.measure(slices, probe, places, frequencies=6, slice_spacing=1e-5)
    np.testing.assert_allclose(found, dense_frames(slices, probe, positions, 1e-5), rtol=2e-3, atol=1e-4)
    alone = pj.measure(slices[:1], probe, places, frequencies=6, slice_spacing=1e-5)
    np.testing.assert_allclose(alone, pj.measure(slices[0], probe, places, frequencies=6), rtol=1e-5)


def test_gradients_against_differences(rng, double):
    slices, probe, positions, places = small(rng)
    change, weights = ref.white(rng, slices.shape), rng.normal(size=(9, 6, 6))

    def total(frames_of, t):
        return (weights * frames_of(slices + t[0] * change, 1e-5 * (1 + t[1]))).sum()

    slope = jax.grad(lambda t: total(lambda x, gap: pj.measure(x, probe, places, frequencies=6, slice_spacing=gap), t))
    ends = [
        [total(lambda x, gap: dense_frames(x, probe, positions, gap), way * t) for way in (1, -1)]
        for t in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(slope(np.zeros(2)), -np.diff(ends).ravel() / 2e-6, rtol=1e-6)


def test_the_bound_against_the_dense_information(rng, double):
    x, probe, positions = np.exp(0.3 * ref.white(rng, (2, 5, 5))), ref.white(rng, (4, 4, 4)), ref.grid((5, 5))
    places, steps = pj.Scan(positions, periodic=True, centered=True, **UNITS), np.r_[np.eye(50), 1j * np.eye(50)]
    steps = 1e-6 * steps.reshape(-1, 2, 5, 5)

    def frames(x):
        return dense_frames(np.tile(x, (1, 2, 2)), probe, positions, 2e-5).ravel()

    jacobian = np.array([frames(x + step) - frames(x - step) for step in steps]) / 2e-6
    whole = x.prod(axis=0).ravel()
    moves = np.array([((x + step).prod(axis=0) - (x - step).prod(axis=0)).ravel() for step in steps]) / 2e-6
    moves -= np.outer((moves @ whole.conj()).imag, 1j * whole) / np.vdot(whole, whole)
    variance = np.trace(moves.conj().T @ np.linalg.pinv(jacobian @ jacobian.T, 1e-10) @ moves).real
    bound = pj.cramer_rao(x, probe, places, noise=1.0, frequencies=4, slice_spacing=2e-5)
    assert bound == pytest.approx(variance**0.5 / np.linalg.norm(whole), rel=1e-3)


def test_two_layers_come_apart_and_the_result_keeps_them(rng, tmp_path):
    phases = ndimage.gaussian_filter(rng.normal(size=(2, 85, 85)), (0, 1, 1))
    positions = POSITIONS.astype(int)
    counts, places = rng.poisson(dense_frames(np.exp(1j * phases), beam(6.0), positions, GAP)), scan(positions, **UNITS)
    solver = pj.Auto(fixed_probe=True, slices=2)
    result = pj.reconstruct(counts, beam(6.0), solver, scan=places)
    assert result.status == 0
    assert result.slice_spacing == pytest.approx(GAP, rel=0.05)
    np.testing.assert_allclose(result.slices.prod(axis=0), result.object, atol=1e-4)
    for found, truth in zip(np.angle(result.slices), phases, strict=True):
        assert np.corrcoef(ndimage.laplace(found)[result.lit], ndimage.laplace(truth)[result.lit])[0, 1] > 0.9

    pj.save_result(result, tmp_path / "r.h5")
    again = pj.reconstruct(counts, beam(6.0), solver, scan=places, start=pj.load_result(tmp_path / "r.h5"))
    assert again.history[0] < 1.2 * result.residual
    pj.export(result, tmp_path / "r.tif")
    with tifffile.TiffFile(tmp_path / "r.tif") as file:
        assert file.asarray().shape == (2, 2, 85, 85) and file.imagej_metadata["spacing"] > 0
    assert "section in depth (rad)" in [axes.get_title() for axes in pj.plot(result).axes]


@pytest.mark.parametrize(
    ("options", "units", "cause"),
    [
        (dict(slices=2), {}, "wavelength and the pixel size"),
        (dict(slices=0), UNITS, "'slices'"),
        (dict(slices=10**7), UNITS, "GiB"),
        (dict(thickness="1um"), UNITS, "need 'slices'"),
        (dict(slices=2, thickness="-1um"), UNITS, "'thickness'"),
        (dict(slices=2, thickness="1m"), UNITS, "check its unit"),
    ],
)
def test_slices_that_make_no_sense_are_refused(options, units, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.reconstruct(np.tile(np.eye(32), (196, 1, 1)), beam(), pj.Auto(**options), scan=scan(**units))


def test_sharing_a_ramp_among_the_slices_keeps_the_frames():
    rng, pixels = np.random.default_rng(0), np.indices((48, 48))
    x = np.exp(2j * ndimage.gaussian_filter(rng.normal(size=(4, 48, 48)), (0, 2, 2), mode="wrap")).astype("c8")
    probe = np.exp(-np.sum((np.indices((32, 32)) - 16) ** 2, axis=0) / 24).astype("c8")[None]
    stack, radians = Slices(4, first=12.0, midway=False, aspect=np.ones(2)), 2 * np.pi / 48 * np.array([4, -4])
    model = model_on(pj.Scan([[0, 0], [8, 9], [16, 16]]), x, probe, (32, 32), effects=(stack,))
    shared = shared_by_slices(model, np.tensordot(radians, pixels, 1), radians)
    unmoved = model.replace(
        object=x * np.exp(1j * np.multiply.outer([3, -1, -1, -1], np.tensordot(radians, pixels, 1)) / 4)
    )
    before, after, wrong = (np.sqrt(own.frames()) for own in (model, shared, unmoved))
    np.testing.assert_allclose([wave_vector(one) for one in shared.object[1:]], [-radians / 4] * 3, atol=0.03)
    assert np.linalg.norm(after - before) < 0.02 * np.linalg.norm(wrong - before)
