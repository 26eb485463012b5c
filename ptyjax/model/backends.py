"""One forward model with two back ends: the CPU kernel where it applies, and otherwise XLA.

Where no effect needs the frames themselves, the kernel goes from the patches to the slopes in one call. An `on_frames`
splits that in two, with XLA between them, and an `on_probe` leaves all to XLA.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..kernel import calls
from ..numerics.pairs import Pair, as_pairs, from_pairs
from .effect import Effect, overrides
from .exposure import Exposure, blur_taps, ideal_frames, recorded
from .likelihood import Batch, Likelihood, frame_seeds
from .patches import add_patches, cut_patches
from .propagation import FarField, NearField, Propagator, Shape, detector_focus

# The pixels of waves that XLA takes at once. On a CPU they stay in the cache; an accelerator needs more.
_CPU_PIXELS, _KERNEL_PIXELS, _ACCELERATOR_PIXELS = 2**17, 2**19, 2**23


class BeamPath(eqx.Module):
    """From the specimen to the detector, and the back end that may compute it."""

    propagator: Propagator
    detector: Shape = eqx.field(static=True)
    has_kernel: bool = eqx.field(static=True, default=False)
    """The kernel has no derivative and runs on a CPU alone, so only `kernel_serves` may say yes."""

    def grid(self, window: Shape) -> Shape:
        """The points of the transform. If the window is wider than the detector, an effect sums them."""
        return tuple(map(max, self.detector, window))


class Scene(NamedTuple):
    """All that a batch's frames depend on, but for the object and the patches' corners."""

    exposure: Exposure
    effects: Sequence[Effect] = ()
    """Those with an `on_probe` or an `on_frames`."""

    def hooks(self, name: str) -> list[Any]:
        return [getattr(effect, name) for effect in self.effects if overrides(effect, name)]


def runs_on_kernel(scene: Scene, path: BeamPath) -> bool:
    """A window narrower than the detector is padded with zeros, which only a wave that is never filtered allows."""
    exposure, window = scene.exposure, scene.exposure.probe.shape[1:]
    plain = all(value is None for value in (exposure.shift, exposure.focus, exposure.tilt, exposure.spacing))
    fits = calls.takes(grid := path.grid(window)) and (grid == window or plain)
    return path.has_kernel and fits and type(path.propagator) in (FarField, NearField) and not scene.hooks("on_probe")


def _is_one_call(scene: Scene, path: BeamPath, likelihood: Likelihood) -> bool:
    return runs_on_kernel(scene, path) and not scene.hooks("on_frames") and likelihood.reach is None


def frames_at_once(scene: Scene, path: BeamPath, likelihood: Likelihood | None = None) -> int:
    """The most frames worth giving to `misfit_and_slopes` at once, or without a likelihood, to `expected_frames`."""
    if likelihood is not None and _is_one_call(scene, path, likelihood):
        return 2**31
    probe, shots = scene.exposure.probe, scene.exposure.amplitude.shape[1]
    pixels = math.prod(path.grid(probe.shape[1:]))
    if runs_on_kernel(scene, path):
        return max(_KERNEL_PIXELS // pixels, 4)
    return max(
        (_CPU_PIXELS if jax.default_backend() == "cpu" else _ACCELERATOR_PIXELS) // (pixels * len(probe) * shots), 1
    )


def expected_frames(
    x: Pair, corners: Int[Array, "frames places axes"], scene: Scene, path: BeamPath
) -> Float[Array, "frames *detector"]:
    """The counts that the model predicts. The object's slices are along its first axis."""
    if runs_on_kernel(scene, path):
        ideal = calls.frames(*_for_kernel(x, corners, scene, path), _optics(scene, path), _is_near(path))
    else:
        ideal = _ideal(_patches(x, corners, scene), scene, path)
    return recorded(ideal, scene.exposure, scene.hooks("on_frames"))


def misfit_and_slopes(
    x: Pair,
    corners: Int[Array, "frames places axes"],
    scene: Scene,
    path: BeamPath,
    likelihood: Likelihood,
    batch: Batch,
    in_object: Pair,
    wanted: tuple[Any, Any] = (True, True),
) -> tuple[Float[Array, "frames 3"], Pair, Scene]:
    """The sums of `Likelihood.compare`, the misfit's slope in the object added to an earlier one, and its cotangent.

    `wanted` says whether the slopes in the probe, and in the shots' shifts, foci and tilts, are needed.
    """

    def detect(ideal: Array) -> tuple[Array, Array, Scene]:
        model, pull_back = jax.vjp(lambda y, s: recorded(y, s.exposure, s.hooks("on_frames")), ideal, scene)
        present = jnp.expand_dims(batch.rows >= 0, tuple(range(1, model.ndim)))
        sums, slope = likelihood.compare(model, jnp.where(present, batch.counts[batch.rows], jnp.nan), batch.numbers)
        in_frames, in_scene = pull_back(slope)
        return sums, in_frames, in_scene

    if not runs_on_kernel(scene, path):
        ideal, pull_back = jax.vjp(lambda p, s: _ideal(p, s, path), _patches(x, corners, scene), scene)
        sums, slope, in_scene = detect(ideal)
        in_patches, more = pull_back(slope)
        in_object = jax.tree.map(lambda total, part: add_patches(total, corners, part), in_object, in_patches)
        return sums, in_object, _added(in_scene, more)

    optics, pull_back = jax.vjp(lambda s: _optics(s, path), scene)
    given, near = _for_kernel(x, corners, scene, path), _is_near(path)
    earlier, seeds = _padded(in_object, scene, path), frame_seeds(batch.numbers)
    if _is_one_call(scene, path, likelihood):
        data, levels = (batch.counts, batch.rows, seeds), (likelihood.offset, likelihood.saturation)
        sums, total, found = calls.slopes(*given, optics, near, data, levels, (likelihood.comparison, *wanted), earlier)
        (in_scene,) = pull_back(found)
    else:
        sums, slope, in_scene = detect(calls.frames(*given, optics, near))
        rows = jnp.where(batch.rows >= 0, jnp.arange(len(slope), dtype=np.int32), -1)
        bare = optics._replace(taps=blur_taps(jnp.zeros((2, 2), np.float32)))
        switches = (calls.GIVEN_SLOPE, *wanted)
        _, total, found = calls.slopes(*given, bare, near, (slope, rows, seeds), (0, 0), switches, earlier)
        in_scene = _added(in_scene, pull_back(found)[0])
    return sums, jax.tree.map(lambda part: part[*map(slice, x.re.shape)], total), in_scene


def _added(a: Scene, b: Scene) -> Scene:
    return jax.tree.map(lambda u, v: u if u.dtype == jax.dtypes.float0 else u + v, a, b)


def _patches(x: Pair, corners: Array, scene: Scene) -> Pair:
    return jax.tree.map(lambda part: cut_patches(part, corners, scene.exposure.probe.shape[1:]), x)


def _ideal(patches: Pair, scene: Scene, path: BeamPath) -> Array:
    grid = path.grid(scene.exposure.probe.shape[1:])
    return ideal_frames(from_pairs(patches), scene.exposure, path.propagator, grid, scene.hooks("on_probe"))


def _is_near(path: BeamPath) -> bool:
    return isinstance(path.propagator, NearField)


def _padded(waves: Pair, scene: Scene, path: BeamPath) -> Pair:
    window = scene.exposure.probe.shape[1:]
    more = [(0, 0)] + [(0, k - n) for k, n in zip(path.grid(window), window, strict=True)]
    return jax.tree.map(lambda part: jnp.pad(part, more), waves)


def _for_kernel(x: Pair, corners: Array, scene: Scene, path: BeamPath) -> tuple[Pair, Array]:
    inside = jnp.clip(corners, 0, np.subtract(x.re.shape[1:], scene.exposure.probe.shape[1:], dtype=np.int32))
    return _padded(x, scene, path), jnp.repeat(inside, scene.exposure.amplitude.shape[1] // corners.shape[1], axis=1)


def _optics(scene: Scene, path: BeamPath) -> calls.Optics:
    """Frames that an effect is yet to see get their background in XLA."""
    exposure, grid = scene.exposure, path.grid(scene.exposure.probe.shape[1:])

    def filled(values: Array | None, *shape: int) -> Array:
        return jnp.zeros(shape, np.float32) if values is None else values

    by_shot = [
        filled(values, *exposure.amplitude.shape, 2) for values in (exposure.shift, exposure.focus, exposure.tilt)
    ]
    shots = jnp.concatenate([*by_shot, exposure.amplitude[..., None] ** 2], axis=2)
    between = jnp.concatenate([filled(exposure.drift, 2), -filled(exposure.spacing, 2)])
    arrival = jnp.pad(filled(detector_focus(path.propagator), 2).astype(np.float32), (2, 0))
    paths = jnp.pad(jnp.stack([between, arrival]), [(0, 0), (0, 3)])
    background = filled(None if scene.hooks("on_frames") else exposure.background, *grid)
    probe = _padded(as_pairs(exposure.probe), scene, path)
    haze = jnp.ones(len(shots), np.float32) if exposure.haze is None else exposure.haze
    return calls.Optics(probe, shots, paths, blur_taps(filled(exposure.blur, 2, 2)), background, haze)
