import jax
import numpy as np
import pytest
import reference as ref

import ptyjax as pj


def test_windows_follow_the_paper(double):
    n = np.arange(1, 9)
    for ours, theirs in [
        (pj.gaussian_window(8, sigma=0.2), np.exp(-((n - 4.5) ** 2) / (2 * 0.2**2 * 8**2))),
        (pj.exponential_window(8, alpha=2.0), np.exp(-n / 2)),
        (pj.gaussian_window((4, 6)), np.outer(ref.gaussian(4), ref.gaussian(6))),
    ]:
        np.testing.assert_allclose(ours, theirs / np.linalg.norm(theirs), rtol=1e-12)


@pytest.mark.parametrize(("shape", "size"), [((11,), (4,)), ((5, 6), (2, 3)), ((3, 3, 4), (2, 1, 2))])
def test_measure_is_the_dense_model(double, rng, shape, size):
    x, window = ref.white(rng, shape), ref.white(rng, size)
    y = pj.measure(x, window)
    assert y.shape == shape + tuple(2 * n - 1 for n in size)
    np.testing.assert_allclose(y.ravel(), abs(ref.measurement_vectors(window, shape) @ x.ravel()) ** 2, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("detector", [(5, 4), (7, 12)])
def test_measure_at_fractional_positions_with_modes(double, rng, periodic, detector):
    x, probe = ref.white(rng, (20, 18)), ref.white(rng, (2, 5, 4))
    positions = rng.uniform(-8 if periodic else 2, 11, (9, 2))
    scan = pj.Scan(positions, periodic=periodic, centered=True, period=x.shape if periodic else None)
    expected = np.fft.fftshift(ref.frames(x, probe, positions, detector), (1, 2))
    np.testing.assert_allclose(pj.measure(x, probe, scan, frequencies=detector), expected, atol=1e-11)


def test_precision_follows_the_data(double, rng):
    x, window = ref.white(rng, 16), pj.gaussian_window(4)
    assert pj.measure(x, window).dtype == np.float64
    y = pj.measure(x.astype(np.complex64), window)
    assert y.dtype == np.float32
    assert pj.reconstruct(y, window).object.dtype == np.complex64


def test_gaussian_noise_has_the_snr(rng):
    y = rng.exponential(size=100_000) * 1e20
    noise = np.asarray(pj.add_gaussian_noise(jax.random.key(0), y, 30.0), float) - y
    assert 10 * np.log10(np.mean(y**2) / noise.var()) == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("dose", [0.5, 300.0, 1e8])
def test_poisson_noise_has_the_dose(dose):
    counts = dose * np.asarray(pj.add_poisson_noise(jax.random.key(0), np.full(100_000, 2.0), dose), float)
    assert counts.mean() == pytest.approx(2 * dose, rel=0.02)
    assert counts.var() == pytest.approx(2 * dose, rel=0.03)


def test_relative_error_ignores_only_the_global_phase(rng):
    x, other = ref.white(rng, (2, 30))
    assert pj.relative_error(1j * x, x) < 1e-6
    assert pj.relative_error(0 * x, x) == pytest.approx(1)
    where = np.arange(30) < 12
    assert pj.relative_error(other, x, where) == pytest.approx(ref.error(other, x, where), rel=1e-5)


ONES = np.ones((16, 7))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pj.gaussian_window(0), "positive integer"),
        (lambda: pj.gaussian_window(4, sigma=-1), "'sigma'"),
        (lambda: pj.measure(np.ones(4), np.ones(8)), "longer than the object"),
        (lambda: pj.measure(np.ones((9, 9)), np.ones(4)), "1 axes"),
        (lambda: pj.measure(np.ones(9), np.ones(4), frequencies=3), "at least as many frequencies"),
        (lambda: pj.measure(np.ones(9), np.ones(4), pj.Scan([0, 6])), "outside the object"),
        (lambda: pj.measure(["a"], np.ones(1)), "array of numbers"),
        (lambda: pj.Scan([[0, np.nan]]), "'positions' holds NaN"),
        (lambda: pj.Scan([[0, 0], [1e7, 1e7]]), "right unit"),
        (lambda: pj.Scan([0, 1], mask=np.ones(4, bool)), "every pixel"),
        (lambda: pj.reconstruct(ONES, np.zeros(4)), "'window' is zero"),
        (lambda: pj.reconstruct(0 * ONES, np.ones(4)), "'intensities' is zero"),
        (lambda: pj.reconstruct(np.inf * ONES, np.ones(4), pj.BlockPR()), "infinite"),
        (lambda: pj.reconstruct(1j * ONES, np.ones(4)), "must be real"),
        (lambda: pj.reconstruct(ONES[0], np.ones(4)), "needs 2"),
        (lambda: pj.reconstruct(ONES, np.ones(5), pj.BlockPR()), "too few frequencies"),
        (lambda: pj.reconstruct(ONES, np.ones(4), scan=pj.Scan([0, 1])), "16 frames, but 'positions' has 2"),
        (lambda: pj.reconstruct(ONES, np.ones(4), "blockpr"), "must be a solver"),
        (lambda: pj.reconstruct(ONES, np.ones(4), pj.WirtingerFlow(start=np.ones(3))), "'start' has shape"),
        (lambda: pj.SubspaceCompletion(epsilon=-1), "'epsilon'"),
        (lambda: pj.BlockPR(magnitudes="blocks"), "'magnitudes'"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(pj.InputError, match=cause):
        call()
