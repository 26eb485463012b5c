"""What the solver finds out by itself, and what it admits, on the geometry of test_real_scans."""

import numpy as np
import pytest
import reference as ref
from test_real_scans import NO_TRIALS, POSITIONS, beam, expose, sample, scan

import ptyjax as pj
from ptyjax.diagnostics.noise import read_noise


def test_an_exact_scan_gains_no_effect(rng):
    result = pj.reconstruct(rng.poisson(expose(sample(rng, 3.0), beam())), None, scan=scan())
    assert (len(result.probe), result.effects, result.background, result.status) == (1, {}, None, 0)
    np.testing.assert_allclose(result.positions, POSITIONS, atol=1e-5)


@pytest.mark.parametrize("photons", [1e3, 1e6])
def test_a_counting_detector_has_exactly_its_noise(rng, photons):
    """Even under a model that lacks the faint light far out, as one that a prior has smoothed does."""
    ideal = expose(sample(rng, 3.0), beam(photons=photons))
    model, unit = np.where(ideal > 0.02, ideal, ideal / 3), ideal.mean()
    noise = read_noise(model / unit, rng.poisson(ideal) / unit, 1 / unit)
    assert noise.gain * unit == pytest.approx(1, rel=1e-6) and noise.ratio == pytest.approx(1, abs=0.01)
    assert read_noise(ideal / unit, rng.poisson(4 * ideal) // 4 / unit, 1 / unit).gain * unit < 0.6


def test_wrong_positions_are_found_unasked(rng):
    counts, wrong = rng.poisson(expose(sample(rng, 6.0), beam())), POSITIONS.copy()
    wrong[1:-1] = np.clip(wrong[1:-1] + 0.5 * rng.normal(size=(194, 2)), 0, 53.9)
    result = pj.reconstruct(counts, beam(), pj.Auto(modes=1, tails=False, motion=False), scan=scan(wrong))
    assert list(result.effects) == ["Positions.corrections"] and result.status == 0
    assert np.std(result.positions - POSITIONS, axis=0).max() < 0.15
    assert any("position corrections" in axes.get_title() for axes in pj.plot(result).axes)


def test_a_wrong_image_is_not_ok(rng):
    ideal, solver = expose(sample(rng, 3.0), beam()), pj.Auto()
    shuffled = pj.reconstruct(rng.permutation(rng.poisson(ideal)), None, solver, scan=scan())
    assert shuffled.status & pj.Status.ABOVE_NOISE and "positions" in shuffled.message
    dim = pj.reconstruct(rng.poisson(2e-5 * ideal), None, solver, scan=scan())
    assert dim.status & pj.Status.UNRELIABLE


def test_frames_that_are_out_of_step_with_a_raster_are_not_ok(rng):
    """Most of them only move the image. Those at the end of each line, which are never held out, spoil a strip."""
    raster = ref.grid((14, 14), 4) * (53.9 / 52)
    counts = np.roll(rng.poisson(expose(sample(rng, 8.0), beam(), raster)), 1, axis=0)
    result = pj.reconstruct(counts, beam(), pj.Auto(**NO_TRIALS), scan=scan(raster))
    assert result.status & pj.Status.ABOVE_NOISE and "1 behind their positions" in result.message
