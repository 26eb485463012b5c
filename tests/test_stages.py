"""Each fast stage against dense linear algebra."""

import numpy as np
import pytest
import reference as ref

import ptyjax as pj

pytestmark = pytest.mark.usefixtures("double")
SETTINGS = [((16,), (4,)), ((6, 7), (2, 3))]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_table_1(dtype):
    values = np.asarray(pj.singular_values(pj.gaussian_window(8).astype(dtype), (64,)))
    edges = [1e-4, 1e-3, 10**-2.5, 1e-2, 1e-1, 10]
    assert [np.sum(values == 0), *np.histogram(values, edges)[0]] == [7, 8, 22, 50, 578, 295]


@pytest.mark.parametrize(("shape", "size"), SETTINGS)
@pytest.mark.parametrize("symmetric", [True, False])
def test_inverse_is_the_truncated_svd(rng, shape, size, symmetric):
    window = np.asarray(pj.gaussian_window(size)) if symmetric else ref.white(rng, size)
    matrix = ref.lifted_matrix(window, shape)
    np.testing.assert_allclose(pj.singular_values(window, shape), np.linalg.svd(matrix, compute_uv=False), atol=1e-12)
    y = ref.noisy(rng, ref.full_scan(ref.white(rng, shape), window), 20)
    for epsilon in (0, 0.07):
        expected = np.linalg.pinv(matrix, max(epsilon, 1e-12)) @ y.ravel() * np.sqrt(y.size / np.prod(shape))
        band = ref.dense(pj.invert(y, window, epsilon).band)
        np.testing.assert_allclose(band[ref.band_entries(size, shape)], expected, atol=1e-9)


def noisy_band(rng, shape, size):
    window = ref.white(rng, size)
    return pj.invert(ref.noisy(rng, ref.full_scan(ref.white(rng, shape), window), 20), window, 0.02).band


@pytest.mark.parametrize(("shape", "size"), SETTINGS)
def test_band_product_and_lift(rng, shape, size):
    x, v = ref.white(rng, (2, *shape))
    band, entries = pj.lift(x, size), ref.band_entries(size, shape)
    np.testing.assert_allclose(ref.dense(band)[entries], np.outer(x, x.conj())[entries], atol=1e-13)
    np.testing.assert_allclose(band.apply(v).ravel(), ref.dense(band) @ v.ravel(), atol=1e-12)


@pytest.mark.parametrize(("shape", "size"), [*SETTINGS, ((150,), (5,))])
def test_synchronisation_is_the_top_eigenvector(rng, shape, size):
    band = noisy_band(rng, shape, size)
    vector = np.linalg.eigh(np.sign(ref.dense(band)))[1][:, -1]
    assert ref.error(pj.synchronize(band).ravel(), np.sign(vector)) < 1e-9


@pytest.mark.parametrize(("shape", "size"), SETTINGS)
def test_magnitudes_are_those_of_the_dense_blocks(rng, shape, size):
    band = noisy_band(rng, shape, size)
    matrix, expected = ref.dense(band), np.zeros(np.prod(shape))
    for corner in ref.grid(shape):
        pixels = np.ravel_multi_index((corner + ref.grid(size)).T, shape, mode="wrap")
        values, vectors = np.linalg.eigh(matrix[np.ix_(pixels, pixels)])
        expected[pixels] += np.sqrt(max(values[-1], 0)) * abs(vectors[:, -1]) / len(pixels)
    np.testing.assert_allclose(pj.magnitudes(band).ravel(), expected, atol=1e-10)
    np.testing.assert_allclose(pj.magnitudes(band, "diagonal").ravel() ** 2, matrix.diagonal().real.clip(0), atol=1e-12)


def test_completion_restores_the_band_under_theorem_2(rng):
    x, window = ref.white(rng, 64), ref.gaussian(8)
    inverse, truth = pj.invert(ref.full_scan(x, window), window), pj.lift(x, 8).diagonals
    assert abs(inverse.band.diagonals - truth).max() > 1e-2
    np.testing.assert_allclose(pj.complete(inverse).diagonals, truth, atol=1e-10)


def test_completion_is_the_papers_least_squares_one_coefficient_at_a_time(rng):
    window = ref.gaussian(8)
    inverse = pj.invert(ref.noisy(rng, ref.full_scan(ref.white(rng, 64), window), 50), window, 1e-2)
    diagonals, known = np.array(inverse.band.diagonals), np.asarray(inverse.known)
    (whole,) = np.flatnonzero(known.all(axis=1))
    for lag, q in np.argwhere(known == 0):
        wave = np.exp(2j * np.pi * q * np.arange(64) / 64)
        target = diagonals[whole] * np.roll(diagonals[whole], -lag).conj()
        tries = diagonals[lag] + np.outer([0, 1, 1j], wave)
        spectra = np.fft.fft(tries * np.roll(tries, -whole, axis=1).conj() - target)[:, 1:]
        rows = np.hstack([spectra.real, spectra.imag])
        diagonals[lag] += wave * complex(*np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0])[0])
    diagonals[0] = diagonals[0].real
    np.testing.assert_allclose(pj.complete(inverse).diagonals, diagonals, atol=1e-10)
