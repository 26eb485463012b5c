"""The Cramér–Rao bound, from products with the Fisher information F. No matrix is built."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from ..errors import InputError
from ..model.coverage import dose_map, probe_width
from ..model.forward import measured_model
from ..model.model import Model, model_on, placed, predicted, zero_first
from ..model.noise import noise_level, require_one_noise
from ..model.propagation import Shape
from ..model.scan import Scan, full_scan
from ..model.units import in_unit
from ..numerics.arrays import Scalar
from ..numerics.elementary import abs2, divide, dot, filtered, norm, plane_wave_phase, sqrt, squared_frequency
from ..numerics.implicit import Operator, solve_across_phase
from ..result.result import Result
from ..stages.inversion import transfer_function
from ..stages.misfit import LiftedMisfit

# Up to this many pixels the trace of F⁺ is summed exactly.
_EXACT_PIXELS = 64
# Beyond that the slowest rotations, which hold most of a long object's error, are still summed exactly, and random
# vectors sample the rest.
_SLOW_MODES = 8
_RANDOM_VECTORS = 24
# The vectors that are solved for side by side hold about this many measurements.
_MEASUREMENTS_AT_ONCE = 2**17
# The trace is second order in the solves' error, so this gives it to four digits or better.
_SINGLE_TOLERANCE = 3e-3


def cramer_rao(
    x: Inexact[ArrayLike, "*shape"],
    window: Inexact[ArrayLike, "*window"],
    scan: Scan | None = None,
    *,
    snr: Float[ArrayLike, ""] | None = None,
    noise: Float[ArrayLike, ""] | None = None,
    dose: Float[ArrayLike, ""] | None = None,
    frequencies: int | Shape | None = None,
    where: Bool[ArrayLike, "*shape"] | None = None,
    slice_spacing: Float[ArrayLike, ""] | None = None,
) -> Float[Array, ""]:
    """The least RMS `relative_error` of an unbiased estimate of `x`, for the experiment that `measure` describes.

    Exact up to 64 pixels, and a fixed random estimate, good to a few per cent, beyond. Differentiable.

    Args:
        snr: Gaussian noise at this many decibels, as in `add_gaussian_noise`. Give one of the three kinds of noise.
        noise: Gaussian noise of this standard deviation.
        dose: Poisson noise, as in `add_poisson_noise`.
        where: The pixels that count. On an open scan, pass the lit region: the border is hardly determined.
        slice_spacing: As for `measure`. The bound is then on the product of the slices, all of which are unknown.
    """
    require_one_noise(snr=snr, noise=noise, dose=dose)
    model = measured_model(x, window, scan, frequencies, slice_spacing)
    if where is not None and np.shape(where) != model.shape:
        raise InputError(f"'where' has shape {np.shape(where)}, but the object has {model.shape}")
    snr, noise, dose = (None if level is None else jnp.asarray(level, model.real_type) for level in (snr, noise, dose))
    return _from_noise(model, scan, where, snr, noise, dose)


@eqx.filter_jit
def _from_noise(
    model: Model, scan: Scan | None, where: ArrayLike | None, snr: Array | None, noise: Array | None, dose: Array | None
) -> Array:
    if scan is not None:  # The frames say nothing of the rest of the object.
        covered = tuple(map(slice, scan.object_shape(model.window)))
        axes = range(-model.axes, 0)
        x, where = jax.tree.map(lambda v: jnp.roll(v, -scan.origin, axes)[..., *covered], (model.object, where))
        model = model_on(scan, x, model.probe, model.detector, spacing=model.spacing)
        model = model.replace(mask=scan.mask, centered=scan.centered)
    if snr is not None:
        noise = noise_level(predicted(model, slice(None)), snr)
    return _bound(model, where, 0.0 if noise is None else noise, 0.0 if dose is None else 1 / dose)


def estimate_error(result: Result, scan: Scan | None = None) -> Float[Array, ""]:
    """A result's own `relative_error` over its lit region, with no truth: the bound at its object and its noise.

    Pass the scan that `reconstruct` was given. The figure holds for a fit that reached the noise with a known probe.
    For any other it is too low. The result's `excess_error` is added, if it has one.
    """
    if scan is None and (result.lit is not None or len(result.positions) != result.object.size):
        raise InputError("'scan' is missing: this result is not of the paper's scan, so pass the one it was made from")
    model = placed(result.model_on(full_scan(result.object.shape) if scan is None else scan))
    if result.gain is not None and result.read_noise is not None:
        return _bound(model, result.lit, result.read_noise, result.gain)
    bound = _bound(model, result.lit, result.noise, 0.0)
    return bound if result.excess_error is None else jnp.hypot(bound, result.excess_error)


@eqx.filter_jit
def _bound(model: Model, where: Bool[ArrayLike, "*shape"] | None, read_noise: Scalar, gain: Scalar) -> Float[Array, ""]:
    """The bound on a placed model's object, when a measurement y has the variance read_noise² + gain·y."""
    slices, probe = model.waves
    size, brightness = jax.lax.stop_gradient((jnp.abs(slices).mean(), jnp.abs(probe).max()))
    unit = (size ** len(slices) * brightness) ** 2
    x = jnp.asarray(model.object / size)
    background = None if model.background is None else model.background / unit
    effects = in_unit(model.effects, 1 / unit)
    model = model.replace(object=x, probe=probe * (1 / brightness), background=background, effects=effects)
    y, jacobian = jax.linearize(lambda v: predicted(model.replace(object=v), slice(None)), x)
    variance = (read_noise / unit) ** 2 + gain / unit * (y + 1e-9 * y.mean())
    typical = variance.mean()
    weights = divide(typical, variance) + (typical == 0)
    weights = weights if model.mask is None else jnp.where(zero_first(model.mask, model), 0, weights)
    transpose = jax.linear_transpose(jacobian, x)
    precondition = _preconditioner(jax.lax.stop_gradient(model))
    whole = x if model.spacing is None else x.prod(axis=0)
    others = 1 if model.spacing is None else jnp.stack([jnp.delete(x, n, 0).prod(axis=0) for n in range(len(x))])
    counted = whole if where is None else jnp.where(where, whole, 0)
    tolerance = _SINGLE_TOLERANCE if x.dtype == jnp.complex64 else None

    def information(v: Array) -> Array:
        return jnp.conj(transpose(weights * jacobian(v))[0])

    def variance_along(v: Array) -> Array:
        v = v if where is None else jnp.where(where, v, 0)
        v = v - 1j * counted * dot(1j * counted, v) / dot(counted, counted)
        v = v * jnp.conj(others)
        return dot(v, solve_across_phase(information, v, precondition, x, tolerance))

    vectors = _trace_vectors(counted)
    batch = min(len(vectors), max(1, _MEASUREMENTS_AT_ONCE // y.size))
    return sqrt(typical * jax.lax.map(variance_along, vectors, batch_size=batch).sum()) / norm(counted)


def _preconditioner(model: Model) -> Operator:
    slices, probe = map(jnp.asarray, model.waves)
    if model.periodic and len(model.corners) == slices.size:
        gain = transfer_function(probe[0], model.shape)
        return LiftedMisfit(gain, gain, model.window).preconditioner(slices[0])
    on_slices = _by_dose(slices, probe, dose_map(model))
    return lambda g: on_slices(g.reshape(slices.shape)).reshape(g.shape)


def _by_dose(x: Complex[Array, "slices *shape"], probe: Array, dose: Float[Array, "*shape"]) -> Operator:
    """A rough inverse of the information: each pixel over its dose, and more for smooth turns of phase."""
    typical = jnp.sum(dose**2 * abs2(x[0])) / dose.sum()
    stiffness = 2 * np.pi**2 * probe_width(probe) ** 2 * squared_frequency(dose.shape, dose.dtype)
    softness = jnp.maximum(1 / (stiffness + 1e-3) - 1, 0) / typical

    def apply(g: Array) -> Array:
        turns = jax.vmap(filtered, (0, None))((jnp.conj(x) * g).imag, softness)
        return g / (dose + 0.005 * dose.max()) + 1j * x * turns

    return apply


def _trace_vectors(x: Complex[Array, "*shape"]) -> Complex[Array, "vectors *shape"]:
    """Vectors v for which Σ vᵀ A v is the trace of any A on the real and imaginary parts, exactly or on average."""
    if x.size <= _EXACT_PIXELS:
        pixels = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
        return jnp.concatenate([pixels, 1j * pixels])

    waves = [k for k in itertools.product(range(-4, 5), repeat=x.ndim) if k > (0,) * x.ndim]
    waves.sort(key=lambda k: np.linalg.norm(np.divide(k, x.shape)))
    angles = [plane_wave_phase(jnp.asarray(k), x.shape, x.real.dtype) for k in waves[: _SLOW_MODES // 2]]
    slow = jnp.stack([1j * x * part(angle) for angle in angles for part in (jnp.cos, jnp.sin)])

    def outside(basis: Array, v: Array) -> Array:
        return v - jax.vmap(lambda b: dot(b, v) * b)(basis).sum(axis=0)

    def add_to(basis: Array, index: Array) -> tuple[Array, None]:
        v = outside(basis, slow[index])
        new = abs2(v).sum() > 1e-6 * abs2(x).sum()
        return basis.at[index].set(v * divide(new, norm(v))), None

    basis, _ = jax.lax.scan(add_to, jnp.zeros_like(slow), jnp.arange(len(slow)))
    signs = jax.random.rademacher(jax.random.key(0), (2, _RANDOM_VECTORS, *x.shape), x.real.dtype)
    random = jax.vmap(outside, (None, 0))(basis, jax.lax.complex(*signs))
    return jnp.concatenate([basis, random * _RANDOM_VECTORS**-0.5])
