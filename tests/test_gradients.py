"""Derivatives of the final error against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import ptyjax as pj
from ptyjax.model.likelihood import Distance, Likelihood

pytestmark = pytest.mark.usefixtures("double")

SOLVERS = {
    "blockpr": lambda e: pj.BlockPR(e, smooth=True, magnitudes="diagonal"),
    "completion": lambda e: pj.SubspaceCompletion(e, smooth=True),
    "hard completion": lambda e: pj.SubspaceCompletion(e),
    "general completion": lambda e: pj.SubspaceCompletion(e, smooth=True, general=True),
    "wirtinger": lambda e: pj.WirtingerFlow(),
    "adam": lambda e: pj.WirtingerFlow(ADAM, steps=30),
    "auto": lambda e: pj.Auto(),
}
ADAM = optax.adam(0.01, eps=1e-3)


def assert_matches_differences(function, point, rng, forward=False):
    """Move each argument in turn along a random direction."""
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(point)[1]
    for name, value in point.items():
        direction = ref.white(rng, np.shape(value))
        direction = (direction if np.iscomplexobj(value) else direction.real) * np.abs(value).mean()
        above, below = (float(both(point | {name: value + h * direction})[0]) for h in (1e-5, -1e-5))
        assert np.sum(gradient[name] * direction).real == pytest.approx((above - below) / 2e-5, rel=1e-4, abs=1e-10), (
            name
        )
    if forward:
        tangent = jax.jit(lambda p: jax.jvp(function, (p,), (p,))[1])(point)
        assert tangent == pytest.approx(sum(float(np.sum(gradient[k] * point[k]).real) for k in point), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "size"),
    [(name, (16,), (4,)) for name in SOLVERS]
    + [(name, (6, 7), (3, 2)) for name in ("completion", "wirtinger", "auto")],
)
def test_gradient_in_window_threshold_and_data(rng, name, shape, size):
    x = ref.white(rng, shape)

    def error(p):
        window = pj.gaussian_window(size, p["sigma"]) + p["free"]
        y = pj.measure(x, window) + p["noise"]
        return pj.relative_error(pj.reconstruct(y, window, SOLVERS[name](p["epsilon"])).object, x)

    noise = 2e-3 * rng.normal(size=shape + tuple(2 * n - 1 for n in size))
    point = dict(sigma=np.array(0.4), free=0.1 * ref.white(rng, size), noise=noise, epsilon=np.array(0.03))
    assert_matches_differences(
        error, point, rng, forward=len(shape) == 1 and name in ("completion", "wirtinger", "auto")
    )


@pytest.mark.parametrize("name", ["hard completion", "wirtinger", "auto"])
def test_gradients_stay_finite_at_the_awkward_points(rng, name):
    @jax.jit
    @jax.grad
    def gradient(p):
        result = pj.reconstruct(pj.measure(p["x"], p["window"]), p["window"], SOLVERS[name](0.0))
        return pj.relative_error(result.object, p["x"]) + result.misfit

    x, index = ref.white(rng, 16), np.arange(16)
    for one in (x, x * (index % 3 > 0), x * (index < 6), np.ones(16, complex)):
        assert all(np.isfinite(g).all() for g in gradient(dict(x=one, window=ref.gaussian(4) + 0j)).values())


@pytest.mark.parametrize("level", ["noise", "dose"])
def test_gradient_of_the_bound(rng, level):
    point = {"x": ref.white(rng, 70), "window": ref.white(rng, 3), level: np.array(0.1)}
    assert_matches_differences(lambda p: pj.cramer_rao(p["x"], p["window"], **{level: p[level]}), point, rng)


def test_poisson_noise_has_the_derivative_of_its_variance():
    def variance(mean):
        return jnp.var(pj.add_poisson_noise(jax.random.key(0), jnp.full(50_000, mean), 10.0))

    assert jax.grad(variance)(3.0) == pytest.approx(0.1, rel=0.05)


def test_the_misfits_slope_has_a_derivative_at_negative_counts():
    def slope(counts):
        return Likelihood(Distance.POISSON, 0.1, np.inf).compare(jnp.ones((1, 2)), counts, jnp.arange(1))[1].sum()

    np.testing.assert_allclose(jax.grad(slope)(jnp.array([[-1.0, 2.0]])), -0.5 / 1.1)
