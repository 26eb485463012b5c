"""A user's prior or effect is traced anew for each call, and may be any pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scans import small_scan

import ptyjax as pj

X, PROBE, SCAN, COUNTS = small_scan(dose=1e3)
PLAIN = dict(fixed_probe=True, background=False, frame_scale=False)
WEIGHT = [0.0]


def roughness(x):
    return sum(jnp.sum(jnp.abs(jnp.diff(x, axis=axis)) ** 2) for axis in (0, 1))


def reads_a_global(x, probe):
    assert x.shape == X.shape
    return WEIGHT[0] * roughness(x)


class Dimmer(pj.Effect):
    def on_frames(self, frames):
        return WEIGHT[0] * frames


class Rough(eqx.Module):
    weight: jax.Array

    def __call__(self, x, probe):
        return self.weight * roughness(x)


def solve(counts=COUNTS, **options):
    return pj.reconstruct(counts, PROBE, pj.Auto(**PLAIN, **options), scan=SCAN)


def test_a_global_that_is_changed_takes_effect():
    by_prior, by_effect = [], []
    for WEIGHT[0] in (1e-3, 1e2):
        by_prior.append(roughness(solve(priors=reads_a_global).object))
        by_effect.append(pj.Model(X, PROBE, SCAN, effects=[Dimmer()]).frames().sum())
    assert by_prior[1] < 0.1 * by_prior[0]
    assert by_effect[1] == pytest.approx(1e5 * float(by_effect[0]), rel=1e-4)


@pytest.mark.long
def test_a_module_is_a_prior_with_a_gradient():
    def loss(weight):
        return jnp.log(roughness(solve(priors=Rough(weight)).object))

    ahead, behind = (loss(jnp.array(weight)) for weight in (12.0, 8.0))
    assert jax.grad(loss)(10.0) == pytest.approx(float(ahead - behind) / 4, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_prior_with_no_curvature_at_a_flat_start_does_not_end_the_fit(seed):
    """JAX finds no second derivative of |z|² at z = 0."""
    x, probe, scan, counts = small_scan(seed, side=10, dose=1e6)

    def keeps_a_corner_empty(x, probe):
        return 100 * jnp.sum(jnp.abs(x[:4, :4] - x[0, 0]) ** 2)

    solver = pj.Auto(**PLAIN, priors=[pj.TotalVariation(1.0), keeps_a_corner_empty])
    result = pj.reconstruct(counts, probe, solver, scan=scan)
    assert ref.error(result.object, x, np.asarray(result.lit)) < 0.015


def test_the_built_in_priors_lower_the_error_at_a_low_dose():
    def error(result):
        return ref.error(result.object, X, np.asarray(result.lit))

    plain = error(solve())
    assert error(solve(priors=pj.TotalVariation(1.0))) < 0.8 * plain
    assert error(solve(priors=pj.Smoothness(10.0))) < 0.8 * plain


def test_a_plain_fit_makes_no_nan():
    _, probe, scan, counts = small_scan()
    with jax.debug_nans():
        result = pj.reconstruct(counts, probe, pj.Auto(fixed_probe=True), scan=scan)
    assert result.status == 0 and np.isfinite(result.history).all()


def test_a_fit_under_jit_says_what_it_did():
    result = jax.eval_shape(solve, COUNTS)
    assert "probe fixed" in result.choices and any("jax.jit" in words for words in result.choices)


@pytest.mark.long
def test_noiseless_frames_are_fitted_better_in_double_precision():
    errors = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            x, probe, scan, _ = small_scan(side=6, window=8, step=2, fractional=False)
            result = pj.reconstruct(pj.Model(x, probe, scan).frames(), probe, pj.Auto(**PLAIN), scan=scan)
            errors.append(ref.error(result.object, x, np.asarray(result.lit)))
    assert errors[1] < errors[0] < 1e-2


@pytest.mark.long
def test_the_gradient_through_a_refined_probe(rng, double):
    x, probe, scan, _ = small_scan(side=7, window=8, step=2, fractional=False)
    frames = np.asarray(pj.Model(x, probe, scan).frames())
    noise = np.sqrt(frames) * rng.normal(size=frames.shape)
    off = dict.fromkeys(("refine_positions", "motion", "varying_probe", "blur", "background", "frame_scale"), False)

    def loss(level):
        result = pj.reconstruct(frames + level * noise, probe, pj.Auto(modes=1, **off), scan=scan)
        return roughness(abs(result.object[5:-5, 5:-5]))

    assert jax.grad(loss)(1.0) == pytest.approx(float(loss(1.01) - loss(0.99)) / 0.02, rel=0.03)
