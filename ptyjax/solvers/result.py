"""What every solver returns."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..numerics.elementary import is_concrete


class Status(enum.IntFlag):
    """What is wrong with a result. Several may hold at once."""

    OK = 0
    NOT_FINITE = 1
    ABOVE_NOISE = 2
    LOST_DIAGONALS = 4
    DISCONNECTED = 8
    LOW_OVERLAP = 16
    UNDERSAMPLED = 32
    UNFINISHED = 64
    UNRELIABLE = 128
    THICK = 256
    COARSE_STEP = 512

    @property
    def advice(self) -> list[str]:
        """The cause of each flag, and what to try."""
        return [_ADVICE[flag] for flag in self]


_ADVICE = {
    Status.NOT_FINITE: "The result is not finite. Look for NaN or infinity in the data and the window.",
    Status.ABOVE_NOISE: (
        "The fit did not reach the noise, so the image may be wrong. After a direct solver or Wirtinger Flow, try the "
        "default solver. After that, check the orientation (--orientation auto), the positions and their unit, the "
        "centring and the mask, and leave out flags that fix the probe or forbid an effect."
    ),
    Status.UNRELIABLE: (
        "A second fit, from a flat start and half of the pixels, gives another image, so the data do not determine it. "
        "Use more dose or a smaller step, give a known probe with --probe, or add a prior."
    ),
    Status.THICK: (
        "The specimen is thick: two slices predict the frames much better than one, so this image is not its "
        "projection. Give --slices, such as --slices 8, or Auto(slices=8)."
    ),
    Status.COARSE_STEP: (
        "The step is above λ / 4α, too coarse for a direct method, so fine detail is folded or lost. The default "
        "solver has no such limit."
    ),
    Status.LOST_DIAGONALS: "The threshold removed whole diagonals, which cannot be completed. Try a smaller epsilon.",
    Status.UNFINISHED: "This is a fit in progress. Go on from it with --resume, or with start=.",
    Status.LOW_OVERLAP: (
        "Neighbouring frames hardly overlap, so the object is poorly determined even where it fits. Check the unit of "
        "the positions, or scan with a smaller step."
    ),
    Status.UNDERSAMPLED: (
        "The probe reaches the edge of its window, so the detector samples its far field too coarsely. Bin less, move "
        "the detector back, or use a smaller beam."
    ),
    Status.DISCONNECTED: (
        "A dark gap wider than the window parts the object, so the phase of one part against another is arbitrary. "
        "Only a wider window can relate them."
    ),
}


def flags(conditions: Mapping[Status, Bool[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status whose flags are those with a true condition."""
    return jnp.sum(jnp.stack([jnp.where(holds, int(flag), 0) for flag, holds in conditions.items()]), dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a long fit reports after each pass over the frames."""

    stage: str
    passes: int
    residual: float
    snapshot: Callable[[], "Result"]
    """Call it before returning, for the result so far. It costs one more pass."""


_OWN_FIELDS = ("frame_scale", "background", "slices", "slice_spacing")


class Result(eqx.Module):
    """A reconstruction and how well it fits. Under `jax.vmap` every array gains the batch axis."""

    object: Complex[Array, "*shape"]
    """It covers the patches exactly: index 0 is the floor of the smallest position."""
    probe: Complex[Array, "modes *window"]
    """Scaled so that the model is in the data's units."""
    positions: Float[Array, "frames axes"]
    """In the frames' order, as indices into `object`."""
    misfit: Float[Array, ""]
    """‖model − data‖ / ‖data‖."""
    noise: Float[Array, ""]
    """The estimated standard deviation of the noise in one measurement."""
    noise_ratio: Float[Array, ""]
    """The RMS of model − data over the noise. About 1 when nothing more can be fitted."""
    status: Int[Array, ""]
    """The bits of `Status`; 0 is OK. `message` puts them into words."""
    history: Float[Array, " steps"]
    """The misfit, or for a fit on the frames the residual, after each step. NaN marks steps that were not taken."""
    solver: str = eqx.field(static=True)
    _detector: tuple[int, ...] = eqx.field(static=True)
    epsilon: Float[Array, ""] | None = None
    """The threshold that a direct solver used."""
    residual: Float[Array, ""] | None = None
    """‖√model − √data‖ / ‖√data‖, for a fit on the frames."""
    read_noise: Float[Array, ""] | None = None
    gain: Float[Array, ""] | None = None
    """A fit on the frames finds that a measurement y has the variance read_noise² + gain·y."""
    lit: Bool[Array, "*shape"] | None = None
    """The pixels with at least 30% of the greatest dose. None if the scan lights all alike."""
    frame_scale: Float[Array, " frames"] | None = None
    """The factor on each frame's intensity, with mean 1, if it was fitted."""
    background: Float[Array, "*detector"] | None = None
    """The counts added to every frame, laid out like one, if they were fitted."""
    pixel_size: Float[Array, " axes"] | None = None
    """In metres, if the scan gave it."""
    choices: tuple[str, ...] = eqx.field(static=True, default=())
    """What a fit on the frames chose to do, in words."""
    effects: dict[str, Array] = eqx.field(default_factory=dict)
    """Whatever else was fitted, as "Class.field" for each field of each effect."""
    unexplained: Float[Array, ""] | None = None
    """Of what differs from frame to frame, noise aside, the share that a fit on the frames misses."""
    disagreement: Float[Array, ""] | None = None
    """If the image was in doubt, how far a second fit's is from it, as a share of its contrast."""
    residual_by_frame: Float[Array, " frames"] | None = None
    residual_by_pixel: Float[Array, "*detector"] | None = None
    """The RMS of √model − √counts, laid out like a frame."""
    slices: Complex[Array, "slices *shape"] | None = None
    """Of a thick specimen, the entrance first. `object` is their product, and `probe` falls on the first."""
    slice_spacing: Float[Array, ""] | None = None
    """In metres."""
    rotation: Float[Array, ""] | None = None
    """Of an electron microscope's raster, in radians, as `--rotation` means it."""
    defocus: Float[Array, ""] | None = None
    """Of its probe, in metres, as `--defocus` means it, at the entrance of the specimen."""
    wavelength: Float[Array, ""] | None = None
    """In metres, if the scan gave it."""
    _moved: bool = eqx.field(static=True, default=False)
    """Whether the positions were refined."""
    _stages_left: int = eqx.field(static=True, default=0)
    """The short-lag stages that an unfinished fit has yet to do."""
    _is_rough: bool = eqx.field(static=True, default=False)
    """Whether an unfinished fit was still taking steps on small batches."""

    def _with(self, **changes: Any) -> "Result":
        return dataclasses.replace(self, **changes)

    def _fitted(self) -> dict[str, Array]:
        """The entries of all effects. Those that have a field of their own stand under its name."""
        return {name: value for name in _OWN_FIELDS if (value := getattr(self, name)) is not None} | self.effects

    def _with_fitted(self, entries: Mapping[str, Array]) -> "Result":
        own = {name: entries[name] for name in _OWN_FIELDS if name in entries}
        return self._with(**own, effects={name: value for name, value in entries.items() if name not in own})

    def _is_finite(self) -> bool:
        return all(np.isfinite(values).all() for values in (self.object, self.probe, self.positions, self.misfit))

    def _narrowed(self) -> "Result":
        """With a window no wider than the detector, by leaving out the beam's tails."""
        rims = [(n - min(n, k)) // 2 for n, k in zip(self.probe.shape[1:], self._detector, strict=True)]
        if self.probe.shape[1:] <= self._detector:
            return self
        inner = tuple(slice(r, r + k - n) for r, k, n in zip(rims, self._detector, self.probe.shape[1:], strict=True))
        return self._cut(inner)._with(probe=self.probe[:, *inner])

    def _cut(self, inner: tuple[slice, ...]) -> "Result":
        """With a part of the object."""
        whole = {name: values for name in ("object", "lit", "slices") if (values := getattr(self, name)) is not None}
        host: Any = np.asarray if is_concrete(whole) else jnp.asarray
        return self._with(**{name: jnp.asarray(host(values)[..., *inner]) for name, values in whole.items()})

    def _stack(self) -> Complex[Array, "slices *shape"]:
        """The slices, or the object as the only one."""
        return self.object[None] if self.slices is None else self.slices

    @property
    def message(self) -> str:
        """The status in words, with what to try. For a batch, all that holds for any member."""
        status = Status(int(np.bitwise_or.reduce(np.asarray(self.status), axis=None)))
        reached = self.unexplained is None or np.max(self.noise_ratio) < 2
        return " ".join(status.advice) or ("The fit reached the noise." if reached else "The fit explains the frames.")
