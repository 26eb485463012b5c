import jax
import numpy as np
import pytest
import reference as ref

import ptyjax as pj

WINDOW = ref.gaussian(8)
solve_all = jax.jit(jax.vmap(pj.reconstruct, (0, None, None)))


def errors(results, x):
    return np.array([ref.error(*pair) for pair in zip(results.object, x, strict=True)])


@pytest.mark.parametrize(
    ("window", "snr"),
    [(WINDOW, 20), (WINDOW, 80), (np.ones(8), 40), (np.hanning(10)[1:-1], 20), (np.exp(-np.arange(8.0)), 40)],
)
def test_error_meets_the_bound_and_the_noise_is_found(rng, window, snr):
    x, y = ref.trials(rng, 40, (64,), window, snr)
    deviations = np.sqrt(np.mean(y**2, axis=(1, 2)) / (1 + 10 ** (snr / 10)))
    vectors = ref.measurement_vectors(window, (64,))
    bounds = [ref.cramer_rao(vectors, one, deviation**2) for one, deviation in zip(x, deviations, strict=True)]
    results = solve_all(y, window, None)
    assert errors(results, x).mean() <= 1.1 * np.mean(bounds)
    assert np.mean(results.noise / deviations) == pytest.approx(1, abs=0.03)
    assert not results.status.any()


def test_a_long_object_with_many_frequencies(rng):
    (x,), (y,) = ref.trials(rng, 1, (9001,), WINDOW, 80, [24])
    result = pj.reconstruct(y, WINDOW)
    assert ref.error(result.object, x) < 3e-3
    assert result.noise == pytest.approx(np.std(y - ref.full_scan(x, WINDOW, [24])), rel=0.02)


def test_a_white_object_with_as_few_frequencies_as_pixels_in_the_window(rng):
    window = ref.white(rng, 8)
    xs, ys = ref.trials(rng, 3, (64,), window, 50, [8])
    assert max(ref.error(pj.reconstruct(y, window).object, x) for x, y in zip(xs, ys, strict=True)) < 0.01


def test_a_torus_under_vmap(rng):
    window = ref.white(rng, (4, 3))
    x, y = ref.trials(rng, 2, (20, 18), window, 50)
    assert errors(solve_all(y, window, None), x).max() < 2e-3


@pytest.mark.parametrize(("data", "light"), [(1e25, 1.0), (1e-25, 1e-6), (1.0, 1e12)])
def test_scale_changes_nothing(rng, data, light):
    _, (y,) = ref.trials(rng, 1, (64,), WINDOW, 40)
    plain, scaled = pj.reconstruct(y, WINDOW), pj.reconstruct(data * y, light * WINDOW)
    assert ref.error(np.asarray(scaled.object, complex) * light / data**0.5, plain.object) < 1e-4
    assert scaled.noise / data == pytest.approx(float(plain.noise), rel=1e-3)


def test_a_wrong_winding_is_undone(rng):
    from ptyjax.stages.inversion import block_svd
    from ptyjax.stages.refinement import LiftedMisfit, descend, refine

    (x,), (y,) = ref.trials(rng, 1, (256,), WINDOW, 30)
    spectra = block_svd(jax.numpy.asarray(y), jax.numpy.asarray(WINDOW + 0j))
    misfit = LiftedMisfit(spectra.transfer, spectra.data, (8,))
    wound = jax.numpy.asarray(x * np.exp(2j * np.pi * np.arange(256) / 256))
    assert ref.error(descend(misfit, wound)[0], x) > 0.7
    assert ref.error(refine(misfit, wound)[0], x) < 0.1


@pytest.mark.parametrize(("gaps", "parted"), [((10, 10), True), ((16, 0), False), ((3, 3), False)])
def test_dark_gaps(rng, gaps, parted):
    x = ref.white(rng, 64)
    x[5 : 5 + gaps[0]] = x[36 : 36 + gaps[1]] = 0
    result = pj.reconstruct(ref.noisy(rng, ref.full_scan(x, WINDOW), 50), WINDOW)
    assert int(result.status) == (pj.Status.DISCONNECTED if parted else pj.Status.OK)
    assert parted or ref.error(result.object, x) < 0.03


def test_a_wrong_window_is_reported(rng):
    _, (y,) = ref.trials(rng, 1, (64,), WINDOW, 60)
    result = pj.reconstruct(y, ref.gaussian(8, 0.25))
    assert result.status == pj.Status.ABOVE_NOISE
    assert result.noise_ratio > 1.3


@pytest.mark.parametrize(("shape", "size", "epsilon"), [((64,), 8, 10**-1.5), ((16, 16), (4, 4), 0.0)])
def test_general_completion_is_exact_where_the_heuristic_is_not(double, rng, shape, size, epsilon):
    x, window = ref.white(rng, shape), np.asarray(pj.gaussian_window(size))
    inverse, truth = pj.invert(ref.full_scan(x, window), window, epsilon), pj.lift(x, size).diagonals
    assert abs(pj.complete(inverse).diagonals - truth).max() > 1e-3
    assert abs(pj.complete_general(inverse).diagonals - truth).max() < 1e-8


def test_general_completion_as_a_solver_option(rng):
    x, y = ref.trials(rng, 10, (64,), WINDOW, 60)
    assert errors(solve_all(y, WINDOW, pj.SubspaceCompletion(10**-1.5, general=True)), x).mean() < 4e-3


@pytest.mark.parametrize("snr", [20, 70])
@pytest.mark.long
def test_the_chosen_threshold_is_near_the_best(rng, snr):
    x, y = ref.trials(rng, 10, (64,), WINDOW, snr)
    best = min(errors(solve_all(y, WINDOW, pj.SubspaceCompletion(e)), x).mean() for e in np.logspace(-4, -1, 16))
    chosen = solve_all(y, WINDOW, pj.SubspaceCompletion())
    assert errors(chosen, x).mean() <= 1.25 * best
    again = solve_all(y, WINDOW, pj.SubspaceCompletion(chosen.epsilon[0]))
    assert ref.error(again.object[0], chosen.object[0]) < 1e-3


def test_a_white_object_with_bad_pixels(rng):
    (x,), (y,) = ref.trials(rng, 1, (64,), WINDOW, 60)
    y[:, 4], y[9, 2] = -1e9, np.nan
    result = pj.reconstruct(y, WINDOW, scan=pj.Scan(np.arange(64), periodic=True, mask=np.arange(15) == 4))
    assert ref.error(result.object, x) < 3e-3
