"""What every solver returns."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..effects.spectrum import count_colours, modes_a_colour, spectrum_in
from ..model.effect import Effect
from ..model.model import Model
from ..model.scan import Scan
from ..numerics.arrays import Values
from ..numerics.ramps import ramp_in
from ..status import Geometry, one_warning, worst_of
from .layout import Layout, layout_of
from .rebuilding import rebuilt

OWN_FIELDS = ("frame_scale", "background", "slice_spacing")
"""The entries of effects that have a field of their own."""
PROBE_REFINED = "probe refined"
PROBE_FIXED = "probe fixed"
"""One of the two is the first of a fit's choices."""


@dataclasses.dataclass(frozen=True)
class Resumption:
    """What is needed to go on from a result, beside its model."""

    has_moved: bool = False
    """Whether the positions differ from the scan's."""
    stages_left: int = 0
    """Those of frequency continuation that an unfinished fit has yet to do, or `NO_START`."""
    is_rough: bool = False
    """Whether an unfinished fit was still taking steps on minibatches."""


NO_START = 5
"""As the stages that a checkpoint has left: no start had been chosen, so a fit begins anew."""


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
    """The misfit, or for a fit on the frames the residual, after each step.

    Under `jax.jit` its length is the most steps that were allowed, and the last value fills it up.
    """
    solver: str = eqx.field(static=True)
    _layout: Layout
    epsilon: Float[Array, ""] | None = None
    """The threshold that a direct solver used."""
    residual: Float[Array, ""] | None = None
    """‖√model − √data‖ / ‖√data‖, for a fit on the frames."""
    read_noise: Float[Array, ""] | None = None
    gain: Float[Array, ""] | None = None
    """A fit on the frames finds that a measurement y has the variance read_noise² + gain·y."""
    lit: Bool[Array, "*shape"] | None = None
    """The pixels that the scan determines well. None if the scan lights all alike."""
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
    """Of what the image predicts of held-out frames, the share that they do not bear out."""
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
    held_out: Float[Array, ""] | None = None
    """The residual on frames that the fit had not seen when it was measured. Its last passes then used them too."""
    illumination: Float[Array, "images *lit 2"] | None = None
    """Of an LED array, each LED's sines. `object` is then centred on the images' field, and `probe` is the pupil."""
    uncertainty: Float[Array, "*shape"] | None = None
    """What `ptyjax.uncertainty` gives for it, if `--uncertainty` asked for that."""
    excess_error: Float[Array, ""] | None = None
    """Of Wirtinger Flow in the paper's setting: its `relative_error` from an object that fits better, or else 0."""
    stage_origin: Float[np.ndarray, " axes"] | None = None
    """The stage's (y, x), in metres, for a patch that begins at the object's pixel (0, 0), if the pixel is known."""
    stage_axes: Float[np.ndarray, "axes axes"] | None = None
    """A frame was taken with the stage at `stage_origin + position @ stage_axes`."""
    angle: Float[np.ndarray, ""] | None = None
    """By which the specimen was turned for tomography, in radians."""
    empty: Bool[Array, "*shape"] | None = None
    """Where there is no specimen, if that was asked for. There the phase is 0 and the amplitude 1."""
    _own_effects: tuple[Effect, ...] = ()
    """The user's, as they were fitted, for the model. A file cannot keep their classes."""
    _resumption: Resumption = eqx.field(static=True, default=Resumption())
    _cause: str = eqx.field(static=True, default="")
    """The likeliest, if the image does not explain the frames."""
    _origin: str = eqx.field(static=True, default="{}")
    """In JSON: the scan's name, and the command or the arguments."""

    @property
    def model(self) -> Model:
        """The fitted model with its effects, in the units of the counts. Its frames give `residual`."""
        return rebuilt(self._layout, saved_entries(self), self._own_effects)

    def model_on(self, scan: Scan, effects: Sequence[Effect] | None = None) -> Model:
        """`model`, for a result whose file lacks something.

        Args:
            scan: It gives the layout of the frames, the mask and the propagator, which earlier releases did not store.
            effects: Instances of your own classes, with the values in `Result.effects`.
        """
        own = self._own_effects if effects is None else tuple(effects)
        return rebuilt(layout_of(scan, self._layout.detector), saved_entries(self), own)

    @property
    def incidence(self) -> Float[Array, ""] | None:
        """In reflection, the fitted angle from the surface's normal, in radians."""
        return abs(self.effects["Reflection.incidence"]) if "Reflection.incidence" in self.effects else None

    @property
    def wavelengths(self) -> Float[Array, " lines"] | None:
        """Those of a beam with several lines, the shortest first, in metres."""
        return self.effects.get("Lines.wavelengths")

    @property
    def spectral_objects(self) -> Complex[np.ndarray, "lines *shape"] | None:
        """The object at each of them. The middle one is `object`, and the others have its ramp and its mean."""
        if self.wavelengths is None or (lines := spectrum_in(jax.device_get(self.effects))) is None:
            return None
        x = np.asarray(self.object)
        lit = np.ones(x.shape, bool) if self.lit is None else np.asarray(self.lit)
        objects = [own[0] / ramp_in(lit * own[0] * x.conj()) for own in lines.objects(x[None])]
        turns = [np.exp(1j * np.angle(np.vdot(own[lit], x[lit]))) for own in objects]
        return np.stack(
            [own * turn * abs(x[lit]).mean() / abs(own[lit]).mean() for own, turn in zip(objects, turns, strict=True)]
        ).astype(x.dtype)

    @property
    def spectral_shares(self) -> Float[Values, " lines"] | None:
        """Each line's share of the counts."""
        if self.wavelengths is None or (lines := spectrum_in(jax.device_get(self.effects))) is None:
            return None
        return lines.shares(*jax.device_get((self.object[None], self.probe, True if self.lit is None else self.lit)))

    @property
    def message(self) -> str:
        """The status in words: one warning, with what to try. For a batch, the first that holds for any member."""
        if status := worst_of(self.status):
            return one_warning(status, self._cause, self._geometry())
        if self.unexplained is None or (share := float(np.max(np.asarray(self.unexplained)))) < 0.005:
            return (
                "The fit reached the noise."
                if np.max(np.asarray(self.noise_ratio)) < 1.2
                else "The fit explains the frames."
            )
        return f"The image is sound. The model leaves {share:.0%} of what differs between frames unexplained."

    def _geometry(self) -> Geometry:
        if self.illumination is not None:
            return Geometry.LED_ARRAY
        if self._layout.periodic:
            return Geometry.PERIODIC
        return Geometry.SCAN if self.rotation is None else Geometry.ELECTRON_RASTER


def saved_entries(result: Result) -> dict[str, Values]:
    """The waves, the geometry and the entries of all effects, by name."""
    names = ("object", "slices", "probe", "positions", "pixel_size", "wavelength", "illumination", *OWN_FIELDS)
    return {name: values for name in names if (values := getattr(result, name)) is not None} | result.effects


def is_in(result: Result, effect: Effect) -> bool:
    """Whether an effect of this class was fitted."""
    name = type(effect).__name__
    own = {"Background": result.background, "FrameScale": result.frame_scale}
    return own.get(name) is not None or any(key.startswith(f"{name}.") for key in result.effects)


def has_refined_probe(result: Result) -> bool:
    """Whether the probe was fitted. A file records that among the choices."""
    return PROBE_REFINED in result.choices


def resumption_of(result: Result) -> Resumption:
    """How far its fit had come."""
    return result._resumption


def as_moved(result: Result) -> Result:
    """The same, with the mark that its positions are not the scan's."""
    return dataclasses.replace(result, _resumption=dataclasses.replace(result._resumption, has_moved=True))


def with_layout(result: Result, layout: Layout) -> Result:
    """The same, for frames that are laid out in another way."""
    return dataclasses.replace(result, _layout=layout)


def with_verdict_of(result: Result, validated: Result) -> Result:
    """With the flags and the held-out figures of the fit that it has gone on from."""
    cause = validated._cause if validated.status else result._cause
    figures = {name: getattr(validated, name) for name in ("held_out", "disagreement", "unexplained")}
    return dataclasses.replace(result, status=result.status | validated.status, _cause=cause, **figures)


def is_finite(result: Result) -> bool:
    """Whether it is worth keeping."""
    return all(np.isfinite(values).all() for values in (result.object, result.probe, result.positions, result.misfit))


def detector_of(result: Result) -> tuple[int, ...]:
    """The shape of a frame."""
    return result._layout.detector


def centred_like_a_frame(result: Result, values: np.ndarray) -> np.ndarray:
    """With zero frequency in the middle."""
    return np.fft.fftshift(values) if result._layout.zero_first else values


def origin_of(result: Result) -> dict[str, Any]:
    """What a result records of how it was made: `scan`, `path`, `sources`, `arguments` and `command`, if known."""
    return json.loads(result._origin)


def with_origin(result: Result, **origin: Any) -> Result:
    """The result with more such entries."""
    return dataclasses.replace(result, _origin=json.dumps(origin_of(result) | origin))


def slices_of(result: Result) -> Complex[Array, "slices *shape"]:
    """The slices, or the object as the only one."""
    return result.object[None] if result.slices is None else result.slices


def lit_in_words(lit: Bool[np.ndarray, "*shape"]) -> str:
    """The ranges of pixels that hold it, as a flag takes them."""
    ranges = " ".join(f"{along.min(initial=max(lit.shape))}:{along.max(initial=-1) + 1}" for along in np.nonzero(lit))
    return f"of its shape {lit.shape}, the lit part is within {ranges}"


def modes_of(result: Result) -> int:
    """How many the probe has, for each colour."""
    return modes_a_colour(len(result.probe), count_colours([spectrum_in(result.effects)]))


def state_entries(result: Result) -> dict[str, Any]:
    """What a file keeps of the private fields."""
    resumption = result._resumption
    return result._layout.entries() | {
        "positions_refined": resumption.has_moved,
        "short_lag_stages_left": resumption.stages_left,
        "in_small_batches": resumption.is_rough,
        "likeliest_cause": result._cause,
        "origin": result._origin,
    }


def state_from(entries: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse, as arguments of `Result`. Earlier releases lack some entries."""
    stages_left = int(entries["short_lag_stages_left"])
    is_rough = bool(entries.get("in_small_batches", stages_left > 0))
    return {
        "_layout": Layout.from_entries(entries),
        "_resumption": Resumption(bool(entries["positions_refined"]), stages_left, is_rough),
        "_cause": entries.get("likeliest_cause", ""),
        "_origin": entries.get("origin", "{}"),
    }
