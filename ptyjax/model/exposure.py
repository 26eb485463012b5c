"""The forward model in XLA, which is the reference: patches → exit waves → intensities → what the detector records."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..numerics.arrays import Values
from ..numerics.elementary import abs2, filtered_by
from .propagation import Propagator, Shape, spectral_ramp, tilt_ramp


class Exposure(NamedTuple):
    """All that turns the object into a batch of frames. None stands for zero, and costs nothing.

    A frame is the sum of the intensities of its *shots*, which are copies of the beam that may differ in strength,
    position, focus and tilt. Each shot holds every mode of the probe.
    """

    probe: Complex[Values, "modes *window"]
    amplitude: Float[Values, "frames shots"]
    """A factor on the probe."""
    shift: Float[Values, "frames shots axes"] | None = None
    """How far the probe moves from the patch's corner, in pixels."""
    focus: Float[Values, "frames shots axes"] | None = None
    """The probe's spectrum is multiplied by exp(iπ focus k²), with k in cycles a pixel."""
    tilt: Float[Values, "frames shots axes"] | None = None
    """How far the beam moves on the detector, in its pixels."""
    spacing: Float[Values, " axes"] | None = None
    """λz from one slice to the next, in squared pixels."""
    drift: Float[Values, " axes"] | None = None
    """How many pixels the beam moves from one slice to the next."""
    blur: Float[Values, "axes 2"] | None = None
    """Along each axis, the pixels at a distance of 1 and 2 get blur² times the counts that a pixel keeps."""
    background: Float[Values, "*detector"] | None = None
    haze: Float[Values, " frames"] | None = None
    """Each frame's factor on the background. Here None stands for 1."""

    def plus(self, **changes: Float[ArrayLike, "..."]) -> "Exposure":
        """With amounts added to some fields. A shift, focus or tilt broadcasts against (frames, shots, axes)."""

        def added(name: str, change: Any) -> Array:
            if name in _BY_SHOT:
                change = jnp.broadcast_to(change, (*self.amplitude.shape, self.probe.ndim - 1))
            return change if getattr(self, name) is None else getattr(self, name) + change

        return self._replace(**{name: added(name, change) for name, change in changes.items()})

    def split(self, amplitudes: Float[Values, " n"], shifts: Float[Values, "#frames n axes"]) -> "Exposure":
        """With each shot replaced by n, which have these factors on its amplitude and these further shifts."""
        shots = self.amplitude.shape[1]
        fields = {name: getattr(self, name) for name in ("amplitude", *_BY_SHOT)}
        more = self._replace(**jax.tree.map(lambda values: jnp.repeat(values, len(amplitudes), axis=1), fields))
        more = more._replace(amplitude=more.amplitude * jnp.tile(amplitudes, shots))
        return more.plus(shift=jnp.tile(shifts, (1, shots, 1)))

    def onward(self, gaps: float = 1) -> Complex[Array, "*window"]:
        """The factor on a wave's spectrum over so many gaps between slices."""
        assert self.spacing is not None
        drift = None if self.drift is None else gaps * self.drift[None]
        return spectral_ramp(drift, -gaps * self.spacing[None], self.probe.shape[1:])[0, 0]


_BY_SHOT = ("shift", "focus", "tilt")


def ideal_frames(
    patches: Complex[Array, "frames beams slices *window"],
    exposure: Exposure,
    propagator: Propagator,
    grid: Shape,
    on_probe: Sequence[Callable[[Array], Array]] = (),
) -> Float[Array, "frames *grid"]:
    """The intensities that reach the detector. Each of a frame's beams has an equal run of its shots."""
    window = exposure.probe.shape[1:]
    axes = range(-len(grid), 0)

    def shot(patches: Array, amplitude: Values, shift: Any, focus: Any, tilt: Any) -> Array:
        if shift is None and focus is None:
            probes = _for_each(exposure.probe, len(patches))
        else:
            spectra = _for_each(jnp.fft.fftn(exposure.probe, axes=axes), len(patches))
            probes = jnp.fft.ifftn(spectra * spectral_ramp(shift, focus, window), axes=axes)
        waves = probes if tilt is None else probes * tilt_ramp(tilt, window)
        for change in on_probe:
            waves = change(waves)
        for depth, patch in enumerate(jnp.split(patches, patches.shape[1], axis=1)):
            waves = patch * (filtered_by(waves, onward) if depth else waves)
        return jnp.expand_dims(amplitude**2, tuple(axes)) * abs2(propagator(waves, shift, grid)).sum(axis=1)

    onward: Any = exposure.onward() if patches.shape[2] > 1 else None
    shots = exposure.amplitude.shape[1]
    by_shot = (exposure.amplitude, exposure.shift, exposure.focus, exposure.tilt)
    if shots == 1:
        return shot(*jax.tree.map(lambda values: values[:, 0], (patches, *by_shot)))
    return jax.vmap(shot, 1)(jnp.repeat(patches, shots // patches.shape[1], axis=1), *by_shot).sum(axis=0)


def _for_each(wave: Complex[Values, "modes *window"], frames: int) -> Complex[Array, "frames modes *window"]:
    """The adjoint of this broadcast is two real sums, which on a CPU are several times faster than a complex one."""
    return jax.lax.complex(*(jnp.broadcast_to(part, (frames, *wave.shape)) for part in (wave.real, wave.imag)))


def blur_taps(blur: Float[Values, "axes 2"]) -> Float[Array, "axes 3"]:
    """The shares that a pixel keeps, and that it sends one and two pixels each way."""
    return jnp.pad(blur**2, [(0, 0), (1, 0)], constant_values=1) / (1 + 2 * jnp.sum(blur**2, axis=1, keepdims=True))


def recorded(
    frames: Float[Array, "frames *grid"], exposure: Exposure, on_frames: Sequence[Callable[[Array], Array]] = ()
) -> Float[Array, "frames *detector"]:
    """The expected counts, from the intensities that reach the detector."""
    for change in on_frames:
        frames = change(frames)
    for axis, taps in enumerate(() if exposure.blur is None else blur_taps(exposure.blur), 1):
        near, far = (jnp.roll(frames, step, axis) + jnp.roll(frames, -step, axis) for step in (1, 2))
        frames = taps[0] * frames + taps[1] * near + taps[2] * far
    haze = 1 if exposure.haze is None else jnp.expand_dims(exposure.haze, tuple(range(1, frames.ndim)))
    return frames if exposure.background is None else frames + haze * exposure.background
