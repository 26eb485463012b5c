"""One forward model with two back ends: the CPU kernel where it applies, and otherwise XLA.

Where no effect needs the frames themselves, the kernel goes from the patches to the gradients in one call. An
`on_frames` or an `on_split` cuts that in two, with XLA between them, and an `on_probe` leaves all to XLA.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..kernel import calls
from ..numerics.arrays import Values
from ..numerics.pairs import Pair, as_pairs, from_pairs
from .effect import Effect, needs_frames, overrides
from .exposure import Exposure, blur_taps, ideal_frames, recorded
from .likelihood import Batch, Likelihood, frame_seeds
from .patches import add_patches, cut_patches
from .propagation import FarField, NearField, Propagator, Shape, detector_focus

# The pixels of waves that are taken at once. On a CPU they stay in the cache; an accelerator needs more.
_CPU_PIXELS = 2**17
_KERNEL_PIXELS = 2**19
_ACCELERATOR_PIXELS = 2**23

Corners = Int[Values, "frames beams axes"]


class Backend(enum.Enum):
    """What computes a program's frames."""

    XLA = enum.auto()
    KERNEL = enum.auto()
    """For a program that is about to run on this CPU. The kernel has no derivative."""
    BY_PLATFORM = enum.auto()
    """For gradients, the kernel if the program is compiled for a CPU. Otherwise XLA."""


class Scene(eqx.Module):
    """All that a batch's frames depend on, but for the object and the patches' corners."""

    exposure: Exposure
    propagator: Propagator
    detector: Shape = eqx.field(static=True)
    effects: Sequence[Effect] = ()
    """Those that are `is_hooked`."""

    @property
    def window(self) -> Shape:
        return self.exposure.probe.shape[1:]

    @property
    def grid(self) -> Shape:
        """The points of the transform. If the window is wider than the detector, an effect sums or crops them."""
        return tuple(map(max, self.detector, self.window))

    def hooks(self, name: str) -> list[Callable[..., Array]]:
        """The effects' methods of this name."""
        return [getattr(effect, name) for effect in self.effects if overrides(effect, name)]


class Wanted(NamedTuple):
    """The gradients that the kernel is to compute besides the object's. Each costs about one more transform."""

    probe: Bool[Values, ""] | bool = True
    shots: Bool[Values, ""] | bool = True
    """Those in the shifts, foci and tilts."""


def suits_kernel(scene: Scene) -> bool:
    """A window narrower than the detector is padded with zeros, which only a wave that is never filtered allows."""
    exposure = scene.exposure
    is_unfiltered = all(value is None for value in (exposure.shift, exposure.focus, exposure.tilt, exposure.spacing))
    has_transform = calls.takes(scene.grid) and (scene.grid == scene.window or is_unfiltered)
    return has_transform and type(scene.propagator) in (FarField, NearField) and not scene.hooks("on_probe")


def frames_at_once(scene: Scene, has_kernel: bool, likelihood: Likelihood | None = None) -> int:
    """The most frames worth giving to `misfit_and_gradients` at once, or without a likelihood, to `expected_frames`."""
    pixels = math.prod(scene.grid)
    if has_kernel and suits_kernel(scene):
        is_one_call = likelihood is not None and _needs_no_frames(scene, likelihood)
        return 2**31 if is_one_call else max(_KERNEL_PIXELS // pixels, 4)
    waves = len(scene.exposure.probe) * scene.exposure.amplitude.shape[1]
    return max((_CPU_PIXELS if jax.default_backend() == "cpu" else _ACCELERATOR_PIXELS) // (pixels * waves), 1)


def expected_frames(x: Pair, corners: Corners, scene: Scene, has_kernel: bool) -> Float[Array, "frames *detector"]:
    """The counts that the model predicts. The object's slices are along its first axis."""
    return _recorded(_reaching_detector(x, corners, scene, has_kernel, Wanted()), scene)


def misfit_and_gradients(
    x: Pair,
    corners: Corners,
    scene: Scene,
    has_kernel: bool,
    likelihood: Likelihood,
    batch: Batch,
    in_object: Pair,
    wanted: Wanted,
) -> tuple[Float[Array, "frames 3"], Pair, Scene]:
    """The sums of `Likelihood.compare`, the misfit's gradient in the object added to `in_object`, and its cotangent.

    The kernel has no gradient in the propagator.
    """
    if scene.hooks("on_split"):
        ideal, pull_back = jax.vjp(lambda x, own: _reaching_detector(x, corners, own, has_kernel, wanted), x, scene)
        sums, in_frames, in_detector = _detect(ideal, scene, likelihood, batch)
        in_x, in_beam = pull_back(in_frames)
        return sums, jax.tree.map(jnp.add, in_object, in_x), _added(in_detector, in_beam)
    if not (has_kernel and suits_kernel(scene)):
        ideal, pull_back = jax.vjp(_ideal, _patches(x, corners, scene), scene)
        sums, in_frames, in_detector = _detect(ideal, scene, likelihood, batch)
        in_patches, in_beam = pull_back(in_frames)
        in_object = jax.tree.map(lambda total, part: add_patches(total, corners, part), in_object, in_patches)
        return sums, in_object, _added(in_detector, in_beam)

    optics, pull_back = jax.vjp(_optics, scene)
    placed = _for_kernel(x, corners, scene)
    near = _is_near(scene)
    earlier = _padded(in_object, scene)
    if _needs_no_frames(scene, likelihood):
        data = (batch.counts, batch.rows, frame_seeds(batch.numbers))
        levels = (likelihood.offset, likelihood.saturation)
        switches = (likelihood.distance, *wanted)
        sums, total, in_optics = calls.gradients(*placed, optics, near, data, levels, switches, earlier)
        (in_scene,) = pull_back(in_optics)
    else:
        sums, in_frames, in_detector = _detect(calls.frames(*placed, optics, near), scene, likelihood, batch)
        total, in_optics = _pulled_back(*placed, optics, near, wanted, in_frames, batch.rows >= 0, earlier)
        in_scene = _added(in_detector, pull_back(in_optics)[0])
    return sums, jax.tree.map(lambda part: part[*map(slice, x.re.shape)], total), in_scene


def _reaching_detector(x: Pair, corners: Corners, scene: Scene, has_kernel: bool, wanted: Wanted) -> Array:
    """The intensities of the whole beam, or of each of its parts in turn."""

    def of_part(x: Pair, part: Scene) -> Array:
        if has_kernel and suits_kernel(part):
            return _by_kernel(_is_near(part), *_for_kernel(x, corners, part), _optics(part), wanted)
        return _ideal(_patches(x, corners, part), part)

    splitter = next((effect for effect in scene.effects if overrides(effect, "on_split")), None)
    if splitter is None:
        return of_part(x, scene)
    parts = splitter.on_split(from_pairs(x), scene.exposure)
    frames = [of_part(as_pairs(own), dataclasses.replace(scene, exposure=exposure)) for own, exposure in parts]
    return splitter.on_join(jnp.stack(frames))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _by_kernel(near: bool, x: Pair, corners: Array, optics: calls.Optics, wanted: Wanted) -> Array:
    return calls.frames(x, corners, optics, near)


def _by_kernel_backward(near: bool, given: tuple, in_frames: Array) -> tuple[Pair, None, calls.Optics, None]:
    x, corners, optics, wanted = given
    in_x, in_optics = _pulled_back(x, corners, optics, near, wanted, in_frames, True, jax.tree.map(jnp.zeros_like, x))
    return in_x, None, in_optics, None


_by_kernel.defvjp(lambda near, *given: (_by_kernel(near, *given), given), _by_kernel_backward)


def _pulled_back(
    x: Pair,
    corners: Array,
    optics: calls.Optics,
    near: bool,
    wanted: Wanted,
    in_frames: Array,
    is_present: Bool[Values, " frames"] | bool,
    in_object: Pair,
) -> tuple[Pair, calls.Optics]:
    """From a gradient in the kernel's frames to that in the object, added to `in_object`, and that in the optics."""
    rows = jnp.where(is_present, jnp.arange(len(in_frames), dtype=np.int32), -1)
    unblurred = optics._replace(taps=blur_taps(jnp.zeros((2, 2), np.float32)))
    switches = (calls.GIVEN_GRADIENT, *wanted)
    return calls.gradients(x, corners, unblurred, near, (in_frames, rows, rows), (0, 0), switches, in_object)[1:]


def _needs_no_frames(scene: Scene, likelihood: Likelihood) -> bool:
    return not any(map(needs_frames, scene.effects)) and likelihood.reach is None


def _detect(ideal: Array, scene: Scene, likelihood: Likelihood, batch: Batch) -> tuple[Array, Array, Scene]:
    """The sums, and the misfit's gradients in the ideal frames and in what the detector does to them."""
    expected, pull_back = jax.vjp(_recorded, ideal, scene)
    is_present = jnp.expand_dims(batch.rows >= 0, tuple(range(1, expected.ndim)))
    counts = jnp.where(is_present, batch.counts[batch.rows], jnp.nan)
    sums, in_expected = likelihood.compare(expected, counts, batch.numbers)
    in_ideal, in_scene = pull_back(in_expected)
    return sums, in_ideal, in_scene


def _added(a: Scene, b: Scene) -> Scene:
    return jax.tree.map(lambda u, v: u if u.dtype == jax.dtypes.float0 else u + v, a, b)


def _patches(x: Pair, corners: Corners, scene: Scene) -> Pair:
    return jax.tree.map(lambda part: cut_patches(part, corners, scene.window), x)


def _ideal(patches: Pair, scene: Scene) -> Array:
    return ideal_frames(from_pairs(patches), scene.exposure, scene.propagator, scene.grid, scene.hooks("on_probe"))


def _recorded(ideal: Array, scene: Scene) -> Array:
    return recorded(ideal, scene.exposure, scene.hooks("on_frames"))


def _is_near(scene: Scene) -> bool:
    return isinstance(scene.propagator, NearField)


def _padded(waves: Pair, scene: Scene) -> Pair:
    after = [(0, 0)] + [(0, k - n) for k, n in zip(scene.grid, scene.window, strict=True)]
    return jax.tree.map(lambda part: jnp.pad(part, after), waves)


def _for_kernel(x: Pair, corners: Corners, scene: Scene) -> tuple[Pair, Array]:
    """The padded object, and a corner inside it for each shot."""
    inside = jnp.clip(corners, 0, np.subtract(x.re.shape[1:], scene.window, dtype=np.int32))
    shots_a_beam = scene.exposure.amplitude.shape[1] // corners.shape[1]
    return _padded(x, scene), jnp.repeat(inside, shots_a_beam, axis=1)


def _optics(scene: Scene) -> calls.Optics:
    """The scene as the kernel takes it. Frames that an effect is yet to see get their background in XLA."""
    exposure = scene.exposure

    def filled(values: Values | None, *shape: int) -> Values:
        return jnp.zeros(shape, np.float32) if values is None else values

    by_shot = [filled(part, *exposure.amplitude.shape, 2) for part in (exposure.shift, exposure.focus, exposure.tilt)]
    shots = jnp.concatenate([*by_shot, exposure.amplitude[..., None] ** 2], axis=2)
    between_slices = jnp.concatenate([filled(exposure.drift, 2), -filled(exposure.spacing, 2)])
    to_detector = jnp.pad(filled(detector_focus(scene.propagator), 2).astype(np.float32), (2, 0))
    return calls.Optics(
        probe=_padded(as_pairs(exposure.probe), scene),
        shots=shots,
        paths=jnp.pad(jnp.stack([between_slices, to_detector]), [(0, 0), (0, 3)]),
        taps=blur_taps(filled(exposure.blur, 2, 2)),
        background=jnp.asarray(
            filled(None if any(map(needs_frames, scene.effects)) else exposure.background, *scene.grid)
        ),
        haze=jnp.ones(len(shots), np.float32) if exposure.haze is None else jnp.asarray(exposure.haze),
    )
