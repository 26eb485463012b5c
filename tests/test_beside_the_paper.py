"""The paper's stages and solvers just beside its own cases: each result is right, or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import ptyjax as pj

WRONG = 0.5


def by_hand(y, window, epsilon=0.0, completion=pj.complete, **more):
    band = completion(pj.invert(y, window, epsilon, **more))
    return pj.magnitudes(band) * pj.synchronize(band)


@pytest.mark.long
def test_wirtinger_flow_in_a_local_minimum_is_not_ok_and_knows_its_error():
    window = pj.gaussian_window(8)
    wrong = 0
    for seed in range(16):
        x = pj.random_object(jax.random.key(seed), 128)
        y = pj.add_gaussian_noise(jax.random.key(100 + seed), pj.measure(x, window), snr=20)
        result = pj.reconstruct(y, window, pj.WirtingerFlow())
        if (error := pj.relative_error(result.object, x)) > WRONG:
            wrong += 1
            assert result.status
            assert 0.7 < pj.estimate_error(result) / error < 1.4
    assert wrong, "no run met a local minimum"


@pytest.mark.parametrize(("snr", "is_ok"), [(-5, False), (0, False), (5, False), (20, True), (40, True)])
def test_the_default_solver_is_flagged_where_the_noise_leaves_no_image(rng, snr, is_ok):
    window = ref.gaussian(8)
    for x in ref.white(rng, (4, 64)):
        result = pj.reconstruct(ref.noisy(rng, ref.full_scan(x, window), snr), window)
        assert (result.status == pj.Status.OK) == is_ok
        assert not is_ok or pj.relative_error(result.object, x) < 0.25


def test_pure_noise_and_empty_frames_are_not_ok(rng):
    window = ref.gaussian(8)
    y = np.stack([rng.normal(size=(64, 15)), rng.exponential(size=(64, 15)), np.zeros((64, 15))])
    assert jax.vmap(lambda one: pj.reconstruct(one, window).status)(y).all()


SOLVERS = [pj.Auto(), pj.Auto(fixed_probe=True), pj.SubspaceCompletion(), pj.BlockPR(), pj.WirtingerFlow()]


@pytest.mark.parametrize("solver", SOLVERS, ids=["auto", "fixed", "completion", "blockpr", "wirtinger"])
@pytest.mark.parametrize("shape", [(80,), pytest.param((36, 20), marks=pytest.mark.long)], ids=["line", "plane"])
def test_an_open_scan_across_a_dark_gap_is_disconnected(rng, solver, shape):
    window = np.asarray(pj.gaussian_window((6,) * len(shape), 0.4))
    positions = ref.grid([side - 5 for side in shape])
    x = np.asarray(pj.random_specimen(jax.random.key(0), shape, 2.0))
    for gap in (8, 0):
        parted = x.copy()
        parted[shape[0] // 2 - 4 :][:gap] = 0
        y = ref.noisy(rng, ref.frames(parted, window, positions), 50)
        result = pj.reconstruct(y, window, solver, scan=pj.Scan(positions))
        assert bool(result.status & pj.Status.DISCONNECTED) == bool(gap)


@pytest.mark.parametrize("scale", [1e-10, 1e-8, 1e5, 1e10])
@pytest.mark.parametrize("completion", [pj.complete, pj.complete_general])
def test_the_stages_give_the_same_at_any_scale(rng, scale, completion):
    x, window = ref.white(rng, 32).astype(np.complex64), pj.gaussian_window(4)

    def error(window, scale):
        return pj.relative_error(by_hand(pj.measure(scale * x, window), window, 0.02, completion), scale * x)

    assert abs(error(window, scale) - error(window, 1.0)) < 1e-3
    if completion is pj.complete:
        np.testing.assert_allclose(jax.grad(error)(window, scale), jax.grad(error)(window, 1.0), atol=0.02, rtol=0.05)


@pytest.mark.parametrize("rest", [0, 1e-5, 1e-2])
def test_one_bright_pixel_has_a_finite_gradient(rng, rest):
    x = (rest * ref.white(rng, 32)).astype(np.complex64)
    x[5] = 1

    def error(window):
        return pj.relative_error(by_hand(pj.measure(x, window), window), x)

    value, gradient = jax.value_and_grad(error)(pj.gaussian_window(4))
    assert value < 0.05
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("solver", [pj.BlockPR(), pj.SubspaceCompletion(0.0)])
@pytest.mark.parametrize("padding", [(0, 3), (2, 1)])
def test_zeros_round_a_window_change_nothing(rng, solver, padding):
    x, window = ref.white(rng, 64), np.hanning(7)[1:-1]
    trimmed, padded = (
        pj.relative_error(pj.reconstruct(ref.full_scan(x, own), own, solver).object, x)
        for own in (window, np.pad(window, padding))
    )
    assert abs(padded - trimmed) < 1e-3


def test_a_round_window_is_exact(rng):
    x = ref.white(rng, (15, 15))
    window = ref.white(rng, (5, 5)) * (np.hypot(*(np.indices((5, 5)) - 2)) < 2.3)
    assert pj.relative_error(by_hand(ref.full_scan(x, window), window), x) < 1e-3


@pytest.mark.parametrize("solver", [pj.SubspaceCompletion(general=True, background=True), pj.Auto()])
def test_a_background_is_one_more_lost_subspace(rng, solver):
    x, window = ref.white(rng, 90), ref.gaussian(8)
    clean = ref.full_scan(x, window)
    background = 10 * clean.mean() * rng.random(15)
    result = pj.reconstruct(ref.noisy(rng, clean, 60) + background, window, solver)
    assert pj.relative_error(result.object, x) < 0.002
    np.testing.assert_allclose(result.background, background, atol=0.01 * clean.mean())
    np.testing.assert_allclose(result.model.frames(), clean + background, atol=0.05 * clean.mean())


def test_frames_without_a_background_get_none(rng):
    x, window = ref.white(rng, 90), ref.gaussian(8)
    assert pj.reconstruct(ref.noisy(rng, ref.full_scan(x, window), 60), window).background is None


@pytest.mark.parametrize(("step", "periodic"), [(1, True), (2, True), (2, False)])
def test_the_stages_compose_for_any_raster(rng, step, periodic):
    x, window = 1e3 * ref.white(rng, 64), ref.gaussian(8, 0.4)
    positions = rng.permutation(np.arange(0, 64 if periodic else 57, step))[:, None]
    scan = pj.Scan(positions, periodic=periodic, centered=True)
    found = by_hand(pj.measure(x, window, scan), window, scan=scan)
    assert found.shape == x.shape
    assert pj.relative_error(found[4:-4], x[4:-4]) < 1e-3


@pytest.mark.parametrize(
    ("frames", "positions", "cause"),
    [
        ((9, 15), np.arange(10), "10 positions"),
        ((3, 15), [0, 1, 5], "regular raster"),
        ((3, 15), [0, 9, 18], "overlap"),
    ],
)
def test_the_inverse_refuses_a_scan_that_does_not_suit(frames, positions, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.invert(np.ones(frames), ref.gaussian(8), scan=pj.Scan(positions))


@pytest.mark.long
def test_the_spectrogram_of_a_chirp_keeps_its_ramp(rng):
    time = np.arange(200)
    x = np.exp(1j * (0.4 * time + 0.004 * time**2))
    window = np.hanning(18)[1:-1]
    scan = pj.Scan(np.arange(0, 185, 2))
    result = pj.reconstruct(ref.noisy(rng, np.asarray(pj.measure(x, window, scan)), 60), window, scan=scan)
    assert result.status == pj.Status.OK
    assert pj.relative_error(result.object, x, result.lit) < 0.1


def test_the_error_can_forgive_a_ramp(rng):
    x = ref.white(rng, (20, 30))
    near = x + 0.01 * ref.white(rng, x.shape)
    ramp = np.exp(1j * np.tensordot([0.371, -2.9], np.indices(x.shape), 1))
    assert pj.relative_error(near * ramp, x) > 1
    np.testing.assert_allclose(pj.relative_error(near * ramp, x, ramp=True), pj.relative_error(near, x), rtol=0.01)


@pytest.mark.parametrize(
    ("epsilon", "snr", "sigma", "cause"), [(0, 30, 0.3, "amplifies"), (0.1, 80, 0.3, "lost"), (1e-3, 60, 0.2, "window")]
)
def test_a_direct_method_names_the_true_cause(rng, epsilon, snr, sigma, cause):
    y = ref.noisy(rng, ref.full_scan(ref.white(rng, 64), ref.gaussian(8, 0.3)), snr)
    result = pj.reconstruct(y, ref.gaussian(8, sigma), pj.SubspaceCompletion(epsilon))
    assert result.status
    assert cause in result.message or (cause == "lost" and "smaller epsilon" in result.message)


def random_experiment(seed):
    """An object, a window and a scan, each of several kinds."""
    rng = np.random.default_rng(seed)
    size, side, step = [(48, 6, 1), (60, 8, 2)][seed % 2]
    smooth = np.asarray(pj.random_specimen(jax.random.key(seed), (size,), 6.0))
    sparse = ref.white(rng, size) * (rng.random(size) < 0.4)
    x = [ref.white(rng, size), smooth, sparse][rng.integers(3)] * 10 ** rng.uniform(-4, 4)
    windows = [ref.gaussian(side, rng.uniform(0.15, 0.5)), np.hanning(side), np.ones(side), ref.white(rng, side)]
    window = windows[rng.integers(4)] + 0j
    scan = pj.Scan(np.arange(0, size, 1), periodic=True) if step == 1 else pj.Scan(np.arange(0, size - side + 1, step))
    return x, window, scan, ref.noisy(rng, np.asarray(pj.measure(x, window, scan)), rng.choice([0, 10, 20, 40, 80]))


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=["auto", "completion", "blockpr", "wirtinger"])
@pytest.mark.long
def test_each_result_is_right_or_flagged(solver):
    wrong = []
    for seed in range(40):
        x, window, scan, y = random_experiment(seed)
        result = pj.reconstruct(y, window, solver, scan=scan)
        error = pj.relative_error(result.object, x, result.lit)
        if not result.status and not error < WRONG:
            wrong.append((seed, float(error)))
    assert not wrong


STAGES = {
    "invert": lambda inverse: inverse.band.diagonals,
    "complete": lambda inverse: pj.complete(inverse).diagonals,
    "complete_general": lambda inverse: pj.complete_general(inverse).diagonals,
    "magnitudes": lambda inverse: pj.magnitudes(inverse.band),
    "synchronize": lambda inverse: pj.synchronize(inverse.band),
}


@pytest.mark.parametrize(
    ("stage", "step"),
    [*((name, 1) for name in STAGES), ("invert", 2), pytest.param("complete", 2, marks=pytest.mark.long)],
)
def test_each_stage_has_the_gradient_of_its_differences(double, stage, step):
    scan = pj.Scan(np.arange(0, 24, step), periodic=True)

    @jax.jit
    @jax.value_and_grad
    def loss(shift, x, window, change, weights):
        moved = window + shift * change
        inverse = pj.invert(
            pj.measure(x, moved, scan), window + 0.9 * shift * change, 0.02 + 0.01 * shift, True, scan=scan
        )
        return jnp.sum(weights * STAGES[stage](inverse)).real

    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = 10 ** rng.uniform(-6, 6) * ref.white(rng, 24)
        window = ref.gaussian(5, rng.uniform(0.25, 0.5)) + 0.1 * ref.white(rng, 5)
        arguments = x, window, 0.1 * ref.white(rng, 5), ref.white(rng, 24)
        difference = (loss(1e-4, *arguments)[0] - loss(-1e-4, *arguments)[0]) / 2e-4
        np.testing.assert_allclose(loss(0.0, *arguments)[1], difference, rtol=0.01)
