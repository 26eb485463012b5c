"""The default solver on open scans, against the NumPy model. All share one geometry, and so their compilation."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import ndimage

import ptyjax as pj

FIXED = pj.Auto(fixed_probe=True)
NO_TRIALS = dict(refine_positions=False, motion=False, varying_probe=False, blur=False, tails=False, slices=1)
POSITIONS = ref.grid((14, 14), 4) + np.random.default_rng(1).uniform(0, 2, (196, 2))
POSITIONS[0], POSITIONS[-1] = 0, 53.9


def beam(curvature=3.0, photons=1e6):
    row, column = (np.indices((32, 32)) - 15.5) / 8
    probe = np.exp(-((row**2 + column**2) ** 2) + 1j * curvature * (row**2 + 1.2 * column**2 + 0.1 * row**3))
    return probe * photons**0.5 / np.linalg.norm(probe)


def sample(rng, phase_range=2.0, shape=(85, 85)):
    hills, blobs = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (9, 3.5))
    height = hills / hills.std() + ndimage.gaussian_filter(1.0 * (blobs > 0), 1.5)
    return (0.8 + 0.1 * np.tanh(blobs / blobs.std())) * np.exp(1j * phase_range * height / np.ptp(height))


def expose(x, probe, positions=POSITIONS):
    return np.fft.fftshift(ref.frames(x, probe, positions, probe.shape[-2:]), (1, 2))


def scan(positions=POSITIONS, **options):
    return pj.Scan(positions, centered=True, **options)


def stored(result):
    names = ("object", "probe", "positions", "frame_scale", "background")
    return {name: np.asarray(getattr(result, name)) for name in names if getattr(result, name) is not None}


def blind_error(result, x):
    """The error up to a factor and a phase ramp."""
    found, lit = np.asarray(result.object), np.asarray(result.lit)
    for axis in (0, 1):
        ratio = lit * found * x.conj()
        found = found * np.exp(-1j * np.angle(np.vdot(ratio, np.roll(ratio, -8, axis))) / 8 * np.indices(x.shape)[axis])
    return ref.error(found * np.linalg.norm(x[lit]) / np.linalg.norm(found[lit]), x, lit)


@pytest.mark.parametrize("phase_range", [1.0, 18.0])
@pytest.mark.long
def test_a_fixed_probe_reaches_the_noise_on_weak_and_strong_objects(rng, phase_range):
    x = sample(rng, phase_range)
    result = pj.reconstruct(rng.poisson(expose(x, beam())), beam(), FIXED, scan=scan())
    lit = np.asarray(result.lit)
    error = ref.error(result.object, x, lit)
    assert error < 0.008
    assert 0.6 < pj.estimate_error(result, scan()) / error < 1.6
    assert ("short lags first" in result.choices) == (phase_range > 10)
    assert (result.status, result.background, result.frame_scale) == (0, None, None)
    assert result.gain == pytest.approx(1, rel=0.15)
    np.testing.assert_array_equal(result.probe[0], beam().astype(np.complex64))
    truth = np.unwrap(np.unwrap(np.angle(x), axis=0), axis=1)
    assert np.ptp((pj.unwrapped_phase(result) - truth)[lit]) < 0.2


@pytest.mark.parametrize("guess", [1e-3 * beam(2.25) * np.exp(0.4j * np.arange(32)), None], ids=["poor", "none"])
def test_the_probe_is_found(rng, guess):
    x = sample(rng, 3.0)
    counts = rng.poisson(expose(x, beam()))
    result = pj.reconstruct(counts, guess, scan=scan())
    truth = ref.residual(counts, True, dict(object=x, probe=beam(), positions=POSITIONS))
    assert ref.residual(counts, True, stored(result)) < 1.1 * truth
    assert guess is None or blind_error(result, x) < 0.03


def test_a_blind_fit_leaves_no_ramp_and_no_raster_grid(rng):
    positions, x = ref.grid((14, 14), 4), sample(rng, 1.0, (84, 84))
    pattern = 1 + 0.2 * np.cos(np.pi * np.arange(32) / 2)
    result = pj.reconstruct(
        expose(x * np.exp(0.1j * np.arange(84)), beam(), positions), beam() * pattern, scan=scan(positions)
    )
    lit = np.where(result.lit, result.object, 0)
    assert abs(np.angle(np.vdot(lit[:, :-1], lit[:, 1:]))) < 0.02
    assert blind_error(result, x) < 0.03


def test_positions_are_corrected(rng):
    x = sample(rng, 6.0)
    counts = rng.poisson(expose(x, beam()))
    wrong = POSITIONS + 0.8 * rng.normal(size=POSITIONS.shape)
    result = pj.reconstruct(counts, beam(2.25), pj.Auto(refine_positions=True), scan=scan(wrong))
    assert np.std(result.positions - POSITIONS, axis=0).max() < 0.1
    np.testing.assert_array_equal(np.floor(result.positions.min(axis=0)), 0)
    np.testing.assert_array_equal(np.floor(result.positions.max(axis=0)) + 32, result.object.shape)
    assert ref.residual(counts, True, stored(result)) == pytest.approx(float(result.residual), rel=1e-3)
    again = pj.reconstruct(counts, None, pj.Auto(**NO_TRIALS), scan=scan(wrong), start=result)
    np.testing.assert_allclose(again.positions, result.positions, atol=1e-4)


def test_mixed_states_and_going_on_from_a_result(rng):
    probe = np.stack([beam(), 0.4 * np.roll(beam(), 3, 1) * np.sign(np.arange(32) - 15.5)[:, None]])
    counts = rng.poisson(expose(sample(rng, 8.0), probe))
    single = pj.reconstruct(counts, beam(), pj.Auto(modes=1, background=False, **NO_TRIALS), scan=scan())
    mixed = pj.reconstruct(counts, beam(), pj.Auto(modes=2, background=False), scan=scan(), start=single)
    assert single.noise_ratio > 1.5
    assert mixed.noise_ratio < 1.1
    first, second = np.asarray(mixed.probe)
    assert abs(np.vdot(first, second)) < 1e-3 * np.linalg.norm(first) ** 2
    assert np.linalg.norm(second) / np.linalg.norm(first) == pytest.approx(np.linalg.norm(probe[1]) / 1e3, rel=0.15)


def test_background_beam_intensity_saturation_and_mask_together(rng):
    x, scales, mask = sample(rng), rng.uniform(0.7, 1.3, 196), rng.random((32, 32)) < 0.03
    background = 30 + np.add.outer(np.arange(32.0), np.zeros(32))
    ideal = expose(x, beam())
    counts = np.minimum(rng.poisson(scales[:, None, None] * ideal + background), np.quantile(ideal, 0.995).round())
    result = pj.reconstruct(np.where(mask, -1, counts), beam(), FIXED, scan=scan(mask=mask))
    assert blind_error(result, x) < 0.06  # The background's noise drowns the finest detail.
    assert np.std(result.frame_scale / scales) < 0.03
    assert np.median((result.background / background)[~mask]) == pytest.approx(1, abs=0.06)
    assert "saturated pixels taken as lower bounds" in result.choices
    parts = pj.Detector(scales, background, 500.0)(pj.measure(x, beam(), scan(), frequencies=32))
    np.testing.assert_allclose(parts, np.minimum(scales[:, None, None] * ideal + background, 500), rtol=1e-3)


@pytest.mark.parametrize(("photons", "read_noise"), [(300, 0), (1e5, 30)])
def test_few_photons_and_read_noise_leave_no_bias(rng, photons, read_noise):
    x, probe = sample(rng), beam(photons=photons)
    counts = rng.poisson(expose(x, probe)) + read_noise * rng.normal(size=(196, 32, 32))
    result = pj.reconstruct(counts, probe, FIXED, scan=scan())
    assert abs(np.vdot(x[result.lit], result.object[result.lit])) / np.sum(abs(x[result.lit]) ** 2) == pytest.approx(
        1, abs=0.04
    )
    assert result.read_noise == pytest.approx(read_noise, abs=0.1 * read_noise + 0.2)


def test_near_field_with_a_cone_beam_and_oblong_frames(rng):
    optics = pj.NearField(1e-10, 1.0, 50e-6, focus_distance=4e-3)
    pixel, distance = 50e-6 / 251, 1 / 251
    x, positions = sample(rng, 1.0, (60, 64)), rng.integers(0, 29, (60, 2))
    positions[:2] = [[0, 0], [36, 32]]
    probe = 100 * sample(rng, 4.0, (24, 32))
    k2 = np.add.outer(np.fft.fftfreq(24, pixel) ** 2, np.fft.fftfreq(32, pixel) ** 2)
    waves = np.stack([probe * x[r : r + 24, c : c + 32] for r, c in positions])
    y = abs(np.fft.ifft2(np.fft.fft2(waves) * np.exp(-1j * np.pi * 1e-10 * distance * k2))) ** 2
    near = pj.Scan(positions, propagator=optics)
    np.testing.assert_allclose(pj.measure(x, probe, near), y, rtol=1e-3, atol=1)
    result = pj.reconstruct(rng.poisson(y), probe, FIXED, scan=near)
    assert ref.error(result.object, x, np.asarray(result.lit)) < 0.03
    np.testing.assert_allclose(result.pixel_size, pixel, rtol=1e-5)


def test_probes_from_the_optics():
    wavelength = pj.electron_wavelength(300e3)
    assert wavelength == pytest.approx(1.9687e-12, rel=1e-4)
    probe = np.asarray(pj.focused_probe(128, 1e-10, wavelength, 5e-3, 6e-7))
    radius = np.hypot(*(np.indices(probe.shape) - 64))
    assert np.sqrt(2 * np.sum(abs(probe) ** 2 * radius**2)) == pytest.approx(5e-3 * 6e-7 / 1e-10, rel=0.06)
    assert np.angle(probe[64, 70] / probe[64, 66]) < 0  # It converges.
    hole = np.asarray(pj.aperture_probe(64, 1e-6, 5e-7, 30e-6))
    assert np.sum(abs(hole) > abs(hole).max() / 2) == pytest.approx(np.pi * 15**2, rel=0.03)
    with pytest.raises(pj.InputError, match="'semi_angle'"):
        pj.focused_probe(64, 1e-10, wavelength, 5.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda v: pj.focused_probe(16, 1e-10, pj.electron_wavelength(200e3 * v), 5e-3, 8e-8),
        lambda v: pj.focused_probe(16, 1e-10, pj.electron_wavelength(200e3), 5e-3 * v, 8e-8 * v),
        lambda v: pj.aperture_probe(16, 1e-6, 5e-7, 8e-6 * v, 1e-5),
        lambda v: pj.gaussian_window(8, 0.3 * v),
        lambda v: pj.Experiment(
            energy=8e3 * v, detector=16, pixel_size=2e-8, semi_angle=1e-3, step=1e-7, dose=1
        ).probe(),
        lambda v: pj.Experiment(
            voltage=8e4 * v, detector=16, pixel_size=3e-11, semi_angle=0.03, step=1, dose=1
        ).probe(),
    ],
)
def test_probes_under_jit_vmap_and_grad(build, double):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda v: (abs(build(v)) ** 4).sum())))
    values, slopes = both(1.013 + np.array([-1e-6, 0, 1e-6]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-4)


def test_resolution_follows_the_dose(rng):
    x, found = sample(rng), []
    for photons in (1e3, 1e6):
        counts, geometry = rng.poisson(expose(x, beam(photons=photons))), scan(pixel_size=2e-8)
        result = pj.reconstruct(counts, beam(photons=photons), FIXED, scan=geometry)
        found.append(pj.resolution(counts, result, geometry))
    assert found[0].pixels > 1.5 * found[1].pixels
    assert found[1].metres == pytest.approx(2e-8 * found[1].pixels)
    assert "nm" in pj.plot(result, found[1]).axes[0].artists[0].get_child().get_children()[1].get_text()


def test_warnings_name_their_cause(rng):
    x, narrow = sample(rng), beam() * (np.hypot(*(np.indices((32, 32)) - 16)) < 2)
    wide = 30 * np.exp(1j * np.angle(beam()))
    for truth, given, flag, cause in [
        (narrow, narrow, "LOW_OVERLAP", "overlap too little"),
        (wide, wide, "UNDERSAMPLED", "too coarsely"),
        (beam(), beam(1.0), "ABOVE_NOISE", "without --fixed-probe"),
    ]:
        result = pj.reconstruct(rng.poisson(expose(x, truth)), given, FIXED, scan=scan())
        assert result.status & pj.Status[flag]
        assert cause in result.message


@pytest.mark.parametrize(("step", "periodic"), [(1, False), (2, False), (2, True)])
def test_completion_on_open_and_strided_rasters(rng, step, periodic):
    x, window = ref.white(rng, 64), ref.gaussian(8, 0.4)
    positions = np.arange(0, 64 if periodic else 57, step)[:, None]
    y, geometry = ref.frames(x, window, positions), pj.Scan(positions, periodic=periodic)
    result = pj.reconstruct(y, window, pj.SubspaceCompletion(), scan=geometry)
    assert ref.error(result.object, x, np.asarray(result.lit)) < 1e-3


@pytest.mark.long
def test_the_default_solver_goes_on_from_blockpr_on_a_raster(rng):
    x, window, positions = ref.white(rng, (20, 20)), ref.white(rng, (5, 5)), ref.grid((16, 16))
    y, geometry = ref.noisy(rng, ref.frames(x, window, positions), 50), pj.Scan(positions)
    direct = pj.reconstruct(y, window, pj.BlockPR(), scan=geometry)
    lit = np.asarray(direct.lit)
    assert ref.error(direct.object, x, lit) < 0.5
    for start in (direct, None):
        assert ref.error(pj.reconstruct(y, window, FIXED, scan=geometry, start=start).object, x, lit) < 0.01


@pytest.mark.parametrize(
    ("positions", "cause"),
    [([0, 1, 3], "regular raster"), ([0, 4, 8], "no two frames overlap"), ([0, 0.5, 1], "whole")],
)
def test_direct_solvers_say_why_not(positions, cause):
    with pytest.raises(pj.InputError, match=f"{cause}.*Use the default solver"):
        pj.reconstruct(np.eye(3, 7), np.ones(4), pj.BlockPR(), scan=pj.Scan(positions))


@pytest.mark.long
def test_counted_photons_on_the_papers_scan_reach_the_poisson_bound(rng):
    window, errors, bounds = 30 * ref.gaussian(8), [], []
    vectors = ref.measurement_vectors(window, (64,))
    for x in ref.white(rng, (10, 64)):
        y = ref.full_scan(x, window)
        errors.append(ref.error(pj.reconstruct(rng.poisson(y), window).object, x))
        bounds.append(ref.cramer_rao(vectors, x, y))
    assert np.mean(errors) < 1.25 * np.mean(bounds)


def test_an_open_scan_under_jit_and_grad(double, rng):
    positions, window = np.sort(rng.uniform(0, 16, (24, 1)), axis=0), ref.white(rng, 6)
    positions[0], positions[-1] = 0, 16
    x, geometry = np.exp(0.2 * ref.white(rng, 22)), pj.Scan(positions)
    noise = 0.01 * rng.normal(size=(24, 11))

    def error(size, solver):
        result = pj.reconstruct(pj.measure(x, window, geometry) + size * noise, window, solver, scan=geometry)
        return pj.relative_error(result.object, x, result.lit)

    solver = pj.Auto(fixed_probe=True, likelihood="gaussian", background=False, frame_scale=False)
    both = jax.jit(jax.value_and_grad(error))
    above, below = (float(both(size, solver)[0]) for size in (1.1, 0.9))  # The error is nearly linear.
    assert both(1.0, solver)[1] == pytest.approx((above - below) / 0.2, rel=1e-3)


@pytest.mark.long
def test_gradient_of_a_fit_that_refines_the_probe(double, rng):
    x, noise = sample(rng), rng.normal(size=(196, 32, 32))
    solver = pj.Auto(modes=1, background=False, frame_scale=False, **NO_TRIALS)
    squared = np.sum((np.indices((32, 32)) - 15.5) ** 2, axis=0) / 64

    def error(more):
        probe = beam() * jax.numpy.exp(1j * more * squared)
        y = pj.measure(x, probe, scan(), frequencies=32)
        found = pj.reconstruct(y + (y + 1e-3) ** 0.5 * noise, probe, solver, scan=scan()).object
        return jax.numpy.diff(jax.numpy.angle(found * x.conj())[16:-16, 16:-16]).std()

    # The noise leaves several minima, whose errors are 0.07% apart. A short step stays in one of them.
    assert float(jax.grad(error)(0.0)) == pytest.approx(float(error(0.001) - error(-0.001)) / 0.002, rel=0.02)
