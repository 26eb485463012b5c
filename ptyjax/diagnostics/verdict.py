"""From what speaks for and against a fit on the frames to its status."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import divide
from ..status import Status, flags
from .noise import Noise
from .prediction import CONFIRMED, UNEXPLAINED, Prediction
from .residuals import Residuals

# A fit may miss this share of the frames that it has seen.
_UNEXPLAINED_OF_SEEN = 0.1
# Above this many times the noise, one whose model should be exact may miss only the second share.
_NOISE_RATIO = 2.0
_SOME = 0.002
# The same for a model that is known to be rough.
_MUCH = 0.02
SOME_NOISE = 1.3
"""A hint of a fault counts from this many times the noise."""
# Where the frames hold the second figure of information for each pixel, they bear out the first share of a right image.
_BORNE_OUT = 0.93
_PLENTY = 100.0
# A misfit is uneven if that of one frame in twenty is this many times the usual one.
_UNEVEN = 1.8
# No instrument's model leaves this many times the noise.
_ANY_NOISE_RATIO = 15.0
HOPELESS = 0.6
"""From this share unexplained, nothing vouches for an image."""
# An image whose halves show a smaller error than this is sound, however much of the frames it leaves.
_AGREED = 0.25
EXACT_FIT = 1e-3
"""A fit with a smaller misfit is as good as exact."""
# One frame in so many counts among the worst, but no fewer than this.
_WORST_ONE_IN = 16
_FEWEST_WORST = 8
# They stand apart at this many times the typical misfit.
_FAR_WORSE = 3.5
# A prior makes an image smooth enough to be borne out, however little of it there is. So this much is needed too.
_INFORMATION = 1.0
# The share of the probe's power at the rim of its window above which the detector samples it too coarsely.
_MOST_AT_EDGE = 0.08


class Evidence(NamedTuple):
    """What speaks for and against a fit on the frames."""

    residuals: Residuals
    noise: Noise
    prediction: Prediction
    is_held_out: bool
    """Whether that prediction is of frames that it had not seen."""
    worst: Float[Values, ""]
    """The share that is unexplained in the frames that it fits worst, if they stand apart."""
    fixed_probe: bool
    most_noise_ratio: float
    """The most that this instrument's model should leave."""
    certain: Status
    """What the instrument knows to be wrong, however well the frames are fitted."""
    overlap: Float[Values, ""]
    """How many frames share a pixel, along each axis, over how many should."""
    information: Float[Values, ""]
    """That of all frames, for each pixel of the lit region."""
    at_edge: Float[Values, ""]
    """The share of the probe's power that the detector may sample too coarsely."""
    is_in_parts: Bool[Values, ""] | bool
    """Whether dark gaps leave the phases of its parts unrelated."""
    convinced_at_once: bool = True
    """Whether it predicted the held-out frames before any effect was tried."""
    gains_by_slices: bool = False
    sign_warning: str = ""
    """Why the phase may have the wrong sign, if it may."""

    ambiguity: str = ""
    """Why another image or scale may fit as well, if one may."""
    hint: str = ""
    """A fault that the frames suggest by themselves. It counts if the fit stays above the noise."""
    error_by_halves: float | None = None
    """That of the phase, from fits of two halves of the frames, if they were made."""

    @property
    def needs_second_opinion(self) -> bool:
        """Whether held-out frames bear the image out, and yet hold much that it does not explain."""
        is_hopeful = self.prediction.unexplained < HOPELESS and self.prediction.confirmed > CONFIRMED
        return bool(self.is_held_out and self.misses_held_out and is_hopeful and self.noise.ratio > _NOISE_RATIO)

    @property
    def misses_held_out(self) -> Bool[Values, ""]:
        """Whether it predicts too little of the frames, or much that they do not hold."""
        unexplained, confirmed, _, at_most = self.prediction
        if not self.is_held_out:
            return unexplained > _UNEXPLAINED_OF_SEEN
        # Noise that neighbouring pixels share is the same in every frame, and so only an even misfit has that leeway.
        misfits = divide(*self.residuals.frames)
        xp = namespace(misfits)
        high, usual = xp.quantile(misfits[misfits > 0], [0.95, 0.5]) if misfits.any() else (0, 0)
        is_overconfident = (confirmed < _BORNE_OUT) & (self.information > _PLENTY)
        return (
            (xp.where(high > _UNEVEN * usual, at_most, unexplained) > UNEXPLAINED)
            | is_overconfident
            | self.is_explained_away
        )

    @property
    def is_far_above_noise(self) -> Bool[Values, ""]:
        """Whether the fit leaves more than its kind of model should."""
        unexplained = self.prediction.unexplained
        is_beyond_instrument = (self.noise.ratio > self.most_noise_ratio) & (unexplained > _MUCH)
        is_beyond_instrument |= (self.noise.ratio > _ANY_NOISE_RATIO) & (unexplained > _SOME)
        bears_out_hint = (self.noise.ratio > SOME_NOISE) & (unexplained > _MUCH) & bool(self.hint)
        return (
            _is_far_above_noise(unexplained, self.noise.ratio) & self.fixed_probe
            | is_beyond_instrument
            | bears_out_hint
        )

    @property
    def is_explained_away(self) -> Bool[Values, ""]:
        """A frame's own unknowns are fitted to it even while it is held out. A fit that needs them must do better."""
        return (self.prediction.unexplained > _UNEXPLAINED_OF_SEEN) & (not self.convinced_at_once)

    @property
    def is_wrong_in_part(self) -> Bool[Values, ""]:
        """Whether some part of the scan is far from explained."""
        return self.worst > _UNEXPLAINED_OF_SEEN


def misses_seen_frames(unexplained: Values, noise_ratio: Values, misfit: Values, is_exact_model: bool) -> Values:
    """Whether a fit fails to explain the frames that it was fitted to."""
    misses = (unexplained > _UNEXPLAINED_OF_SEEN) | _is_far_above_noise(unexplained, noise_ratio) & is_exact_model
    return misses & (misfit > EXACT_FIT)


def worst_frames(misfits: Float[Values, " frames"]) -> tuple[Int[Values, " some"], Bool[Values, ""]]:
    """The few frames that are fitted worst, and whether they stand apart from the rest."""
    xp = namespace(misfits)
    worst = xp.argsort(-misfits)[: max(len(misfits) // _WORST_ONE_IN, _FEWEST_WORST)]
    return worst, misfits[worst].mean() > _FAR_WORSE * xp.median(misfits)


def is_too_faint(information: Scalar, misfit: Values) -> Values:
    """Whether the frames say too little about each unknown pixel."""
    return (information < _INFORMATION) & (misfit > EXACT_FIT)


def status_of(found: Evidence) -> Int[Array, ""]:
    """Every flag that the evidence raises."""
    misfit = found.residuals.misfit
    is_vouched_for = found.error_by_halves is not None and found.error_by_halves < _AGREED
    misses = (found.misses_held_out & (not is_vouched_for)) | found.is_far_above_noise | found.is_wrong_in_part
    is_unconfirmed = ~(found.prediction.confirmed > CONFIRMED) & (misfit > EXACT_FIT)
    return int(found.certain) | flags(
        {
            Status.NOT_FINITE: ~(misfit < np.inf),
            Status.ABOVE_NOISE: misses & (misfit > EXACT_FIT),
            Status.UNRELIABLE: (is_unconfirmed | is_too_faint(found.information, misfit)) & ~misses,
            Status.LOW_OVERLAP: found.overlap < 1,
            Status.UNDERSAMPLED: found.at_edge > _MOST_AT_EDGE,
            Status.DISCONNECTED: found.is_in_parts,
            Status.THICK: found.gains_by_slices,
            Status.AMBIGUOUS: bool(found.ambiguity),
            Status.AMBIGUOUS_SIGN: bool(found.sign_warning),
        }
    )


def _is_far_above_noise(unexplained: Values, noise_ratio: Values) -> Values:
    return (noise_ratio > _NOISE_RATIO) & (unexplained > _SOME)
