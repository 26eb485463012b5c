"""Effects, priors and optimisers from outside the package, on the geometry of test_real_scans."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from test_real_scans import FIXED, beam, expose, sample, scan

import ptyjax as pj
from ptyjax.numerics import lbfgs


class Tilt(pj.Effect):
    """The beam's direction wanders, in thousandths of a detector pixel."""

    amount: jax.Array
    columns: jax.Array
    per_frame, held = ("amount",), ("columns",)

    def on_probe(self, probes):
        return probes * jnp.exp(2e-3j * np.pi / 32 * self.amount[:, None, None, None] * self.columns)


def fit(counts, probe, start=None, **options):
    return pj.reconstruct(counts, probe, pj.Auto(fixed_probe=True, **options), scan=scan(), start=start)


def error(result, x):
    return ref.error(result.object, x, np.asarray(result.lit))


def test_an_own_effect_is_fitted_saved_and_resumed(rng, tmp_path):
    x, moves = sample(rng), rng.integers(-1, 2, 196)
    counts = rng.poisson([np.roll(frame, move, 1) for frame, move in zip(expose(x, beam()), moves, strict=True)])
    effects = [Tilt(np.zeros(196), np.arange(32.0) - 16)]
    result = fit(counts, beam(), effects=effects)
    assert np.std(result.effects["Tilt.amount"] / 1e3 - moves) < 0.02
    assert result.noise_ratio < 1.1 and list(result.effects) == ["Tilt.amount"] and "Tilt fitted" in result.choices
    pj.save_result(result, tmp_path / "r.h5")
    assert fit(counts, beam(), pj.load_result(tmp_path / "r.h5"), effects=effects).history[0] < 1.2 * result.residual


@pytest.mark.long
def test_priors_lower_the_error_at_a_low_dose(rng):
    x, probe = np.exp(1j * np.angle(sample(rng))), beam(photons=300)
    counts = rng.poisson(expose(x, probe))
    plain = error(fit(counts, probe), x)
    assert plain < 0.16  # Much of it is coarse phase, which no prior on the steps can supply.
    assert error(fit(counts, probe, priors=pj.TotalVariation(1.0)), x) < 0.8 * plain
    smooth = fit(counts, probe, priors=pj.Smoothness(10.0))
    assert error(smooth, x) < 0.8 * plain

    def own(x, probe):
        return 10 * sum(jnp.sum(jnp.diff(x, axis=a) * jnp.diff(x, axis=a).conj()).real for a in (0, 1))

    # The built-in prior also acts on the fit's margin, which a user's does not see. That moves the coarse phase.
    assert error(fit(counts, probe, priors=own), np.asarray(smooth.object)) < 0.2 * plain


def test_constraints_hold_and_help(rng):
    phase, probe = np.maximum(np.angle(sample(rng, 1.5)), 0), beam(photons=3e3)
    counts = rng.poisson(expose(np.exp(1j * phase), probe))
    result = fit(counts, probe, priors=[pj.PhaseOnly(), pj.NonNegativePhase()])
    assert np.ptp(abs(result.object)) < 1e-4 and np.angle(result.object).min() >= 0
    assert error(result, np.exp(1j * phase)) < 0.75 * error(fit(counts, probe), np.exp(1j * phase))


def test_an_optax_optimiser_takes_the_small_steps(rng):
    x = sample(rng, 1.0)
    counts, steps = rng.poisson(expose(x, beam())), {}
    for rate in (0.0, 0.03):
        log = steps[rate] = []
        solver = pj.Auto(fixed_probe=True, optimizer=optax.adam(rate))
        result = pj.reconstruct(counts, beam(), solver, scan=scan(), progress=log.append)
    assert error(result, x) < 0.008
    still, moving = ([now.residual for now in steps[rate] if now.stage == "small batches"] for rate in steps)
    assert still[-1] == pytest.approx(still[0], rel=1e-3) and moving[-1] < 0.3 * still[-1]


def test_the_seed_alone_decides_the_result(rng):
    counts = rng.poisson(expose(sample(rng, 1.0), beam()))
    first, again = (pj.reconstruct(counts, beam(), FIXED, scan=scan()) for _ in range(2))
    np.testing.assert_array_equal(first.object, again.object)
    assert 0 < error(fit(counts, beam(), seed=1), np.asarray(first.object)) < 2e-3


def test_lbfgs_steps_as_the_dense_update_does(rng, double):
    root, memory = rng.normal(size=(12, 12)), 3
    hessian, x, line, pairs = root @ root.T / 12 + 0.2 * np.eye(12), rng.normal(size=12), lbfgs.begin(12, float, 3), []
    for attempt in range(9):
        step = np.asarray(line.step)
        value = (x + step) @ hessian @ (x + step) / 2 + 1e3 * (attempt == 5)
        line, accepted = jax.jit(lbfgs.advance)(line, value, hessian @ (x + step))
        assert attempt != 5 or not accepted
        if accepted and attempt:
            x, pairs = x + step, [*pairs, (step, hessian @ step)][-memory:]
            inverse = np.eye(12) * (pairs[-1][0] @ pairs[-1][1]) / (pairs[-1][1] @ pairs[-1][1])
            for s, y in pairs:
                left = np.eye(12) - np.outer(s, y) / (s @ y)
                inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
            np.testing.assert_allclose(line.step, -inverse @ hessian @ x, atol=1e-10)
    assert line.learnt > 2 * memory - 1


def test_the_optimiser_of_a_large_object_keeps_few_arrays():
    size = 2 * 8192**2
    assert sum(leaf.size for leaf in jax.eval_shape(lambda: lbfgs.begin(size, np.float32, 6))) < 4.01 * size


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(effects=[Tilt]), "instances"),
        (dict(effects=[Tilt(np.zeros(3), 0.0)]), "a row for 196 frames"),
        (dict(priors=[pj.PhaseOnly]), "'priors'"),
        (dict(priors=[lambda x, probe: abs(x)]), "one real number"),
        (dict(optimizer=optax.adam), "'optimizer'"),
        (dict(seed=-1), "'seed'"),
    ],
)
def test_bad_extensions_are_named(rng, options, cause):
    with pytest.raises(pj.InputError, match=cause):
        fit(rng.poisson(expose(sample(rng, 1.0), beam())), beam(), **options)
