import jax
import numpy as np
import optax
import pytest
import reference as ref

import ptyjax as pj

WINDOW = ref.gaussian(8)


def solve(x, window, solver, **options):
    return pj.reconstruct(ref.full_scan(x, window, **options), window, solver)


@pytest.mark.parametrize(("x64", "limit"), [(True, 1e-8), (False, 1e-3)])
def test_completion_is_exact_where_blockpr_is_not(rng, x64, limit):
    x = ref.white(rng, 64)
    with jax.enable_x64(x64):
        completed, plain = solve(x, WINDOW, pj.SubspaceCompletion(0)), solve(x, WINDOW, pj.BlockPR())
    assert ref.error(completed.object, x) <= limit
    assert ref.error(plain.object, x) > 0.01
    assert (int(completed.status), int(plain.status)) == (pj.Status.OK, pj.Status.ABOVE_NOISE)


@pytest.mark.parametrize(
    ("shape", "window", "detector"),
    [((63,), WINDOW, (63,)), ((11, 13), np.outer(ref.gaussian(4), ref.gaussian(3)), None)],
)
def test_exact_when_nothing_is_lost(double, rng, shape, window, detector):
    x = ref.white(rng, shape)
    for solver in (pj.BlockPR(magnitudes="diagonal"), pj.SubspaceCompletion(0)):
        assert ref.error(solve(x, 3 * window, solver, detector=detector).object, x) <= 1e-8


@jax.jit
def mean_error(x, y, solver):
    return jax.vmap(lambda x, y: pj.relative_error(pj.reconstruct(y, WINDOW, solver).object, x))(x, y).mean()


@pytest.mark.parametrize(
    ("snr", "errors"),
    [
        (20, [2.9, 1.4, 0.83, 0.55, 0.70]),
        (40, [0.38, 0.14, 0.087, 0.078, 0.71]),
        (60, [0.057, 0.019, 0.021, 0.054, 0.70]),
        (80, [0.0079, 0.0047, 0.019, 0.053, 0.70]),
    ],
)
def test_completion_under_noise(rng, snr, errors):
    x, y = ref.trials(rng, 100, (64,), WINDOW, snr)
    for epsilon, expected in zip([0, 1e-3, 10**-2.5, 1e-2, 1e-1], errors, strict=True):
        assert mean_error(x, y, pj.SubspaceCompletion(epsilon)) <= 1.25 * expected


def test_wirtinger_flow_with_its_defaults(rng):
    assert mean_error(*ref.trials(rng, 20, (64,), WINDOW, 40), pj.WirtingerFlow()) <= 0.02


@pytest.mark.parametrize("optimizer", ["plain", optax.adam(0.01)], ids=["plain", "adam"])
def test_wirtinger_flow_with_other_optimisers_and_a_start(rng, optimizer):
    x = 1e3 * ref.white(rng, 32)
    solver = pj.WirtingerFlow(optimizer, start=x + 200 * ref.white(rng, 32))
    assert ref.error(solve(x, WINDOW, solver).object, x) < 0.01


def test_wirtinger_flow_on_an_open_scan(rng):
    x, window, positions = ref.white(rng, 26), ref.white(rng, 8), ref.grid([10], 2)
    solver = pj.WirtingerFlow(start=x + 0.1 * ref.white(rng, 26))
    result = pj.reconstruct(ref.frames(x, window, positions, [12]), window, solver, scan=pj.Scan(positions))
    assert ref.error(result.object, x) < 1e-3


def test_a_full_scan_may_be_shuffled_and_centred(rng):
    x, order = ref.white(rng, 64), rng.permutation(64)
    y = np.fft.fftshift(ref.full_scan(x, WINDOW), 1)[order]
    result = pj.reconstruct(y, WINDOW, pj.SubspaceCompletion(0), scan=pj.Scan(order, periodic=True, centered=True))
    assert ref.error(result.object, x) < 1e-3
    np.testing.assert_array_equal(result.positions[:, 0], order)


@pytest.mark.parametrize("solver", [pj.BlockPR(), pj.SubspaceCompletion(0), pj.WirtingerFlow(), None], ids=type)
def test_awkward_objects_give_finite_results_and_an_honest_status(rng, solver):
    index = np.arange(64)
    for x in (np.ones(64), 1.0 + index % 2, ref.white(rng, 64) * (index % 5 > 0), 1.0 * (index == 3)):
        y = ref.full_scan(x + 0j, WINDOW)
        result = pj.reconstruct(y, WINDOW, solver)
        assert np.isfinite(result.object).all()
        misfit = np.linalg.norm(ref.full_scan(np.asarray(result.object), WINDOW) - y) / np.linalg.norm(y)
        assert result.misfit == pytest.approx(misfit, abs=1e-5)
        assert misfit < 1e-3 or result.status & pj.Status.ABOVE_NOISE


@pytest.mark.parametrize("epsilon", [0.3, 2.0])
def test_a_threshold_that_removes_diagonals_is_reported(rng, epsilon):
    result = solve(ref.white(rng, 64), WINDOW, pj.SubspaceCompletion(epsilon))
    assert np.isfinite(result.object).all()
    assert result.status & pj.Status.LOST_DIAGONALS
    assert "smaller epsilon" in result.message
