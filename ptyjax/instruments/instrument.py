"""What a kind of instrument tells the solvers."""

import abc
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from ..data.stack import Stack
from ..model.effect import Effect, Setting
from ..model.forward import OwnMeasurement
from ..model.likelihood import LikelihoodName
from ..model.model import Model
from ..model.scan import Scan
from ..numerics.arrays import Scalar, Values
from ..progress import Glance
from ..result.result import Result
from ..status import Status
from .orientation import HALF_TURN
from .signs import SignVerdict

Probe = Complex[Values, "modes *window"]
Lines = list[tuple[str, str]]
"""Labelled lines of a summary."""


class Start(NamedTuple):
    """A candidate for the beginning of a fit."""

    probe: Probe
    """Of any scale, unless there is an object."""
    orientation: int = 0
    """As for `--orientation`. The positions are turned, and the frames stay as they are."""
    effects: tuple[Effect, ...] = ()
    """These replace the plan's of the same class."""
    is_given: bool = False
    """Whether the probe is the user's."""
    object: Complex[Values, "*shape"] | None = None
    """If a clear one will not do: that which gives the counts under this probe."""

    def twin(self) -> "Start":
        """The start of the conjugate object, whose far field is the same: positions turned, and pupil conjugate."""
        axes = tuple(range(1, self.probe.ndim))
        mirrored = np.roll(np.flip(self.probe, axes), [1 - side % 2 for side in self.probe.shape[1:]], axes)
        return self._replace(probe=mirrored.conj(), orientation=self.orientation ^ HALF_TURN, is_given=False)


class Candidates(NamedTuple):
    """The effects that a fit may have, by when they come in."""

    first: tuple[Effect, ...] = ()
    provisional: tuple[Effect, ...] = ()
    """These are there from the first pass too, and are dropped if held-out frames do as well without them."""
    later: tuple[Effect, ...] = ()
    """These could make up for a wrong probe, and wait until it has been found."""
    trials: tuple[Effect, ...] = ()
    """Tried in turn, with those that can imitate others last. One that loses takes the rest of its class with it."""
    slow: tuple[Effect, ...] = ()
    """Those of the trials that other unknowns can nearly make up for. They are tried again on the converged fit."""
    rare: tuple[Effect, ...] = ()
    """These are costly and seldom needed. They are tried last, and only if much is left."""


class Request(NamedTuple):
    """What the user has asked of a fit. The fields are as in `Auto`."""

    fixed_probe: bool = False
    modes: int | None = None
    slices: int | None = None
    thickness: Scalar | None = None
    switches: Mapping[str, bool] = {}
    """The effects that are asked for or ruled out, by the name of their flag."""
    effects: tuple[Effect, ...] = ()
    priors: tuple[Effect, ...] = ()
    likelihood: LikelihoodName | None = None


class Traits(NamedTuple):
    """The numbers in which instruments differ."""

    reciprocal: bool = False
    """Whether the object is the specimen's spectrum."""
    least_gain: float = 0.0
    """If a pass of L-BFGS gains less than this share of the misfit, more would hardly change the image."""
    least_overlap: float = 1.35
    """The number of frames that should share a pixel, along each axis."""
    noise_leeway: float = 1.1
    """The most by which its detectors' noise may exceed, in variance, what neighbouring pixels show of it."""
    most_noise_ratio: float = np.inf
    """A fit that leaves more than this many times the noise has missed something that matters."""
    has_like_frames: bool = True
    """Whether a few of its frames can stand for all, and can be held out and predicted from the others."""
    may_rescale: bool = False
    """Whether the positions may be off by a common factor, which nothing has calibrated."""
    may_overspill: bool = False
    """Whether its specimens scatter strongly beyond the detector. It then has a method `widened`, as `Stem` has."""


class Image(NamedTuple):
    """A fit's model on the host, with the position of each frame's patch and the pixels that are well lit."""

    model: Model
    positions: Float[Values, "frames axes"]
    dose: Float[Values, "*shape"]
    lit: Bool[Values, "*shape"]

    @property
    def projection(self) -> Complex[np.ndarray, "*shape"]:
        """The product of the slices."""
        return np.asarray(self.model.object).prod(axis=0)


class Cause(NamedTuple):
    """What an instrument knows of why a fit may miss the frames."""

    words: str = ""
    status: Status = Status.OK
    """The flag that this raises by itself, however well the frames are then fitted."""


class Instrument(eqx.Module):
    """The first three methods must be written. The others have defaults that suit a plain scan."""

    traits: ClassVar[Traits] = Traits()

    @abc.abstractmethod
    def starts(self, probe: Probe | None, setting: Setting) -> Iterator[list[Start]]:
        """Groups of candidates for a probe that is refined, given a guess or none. Later groups are the fallback."""

    @abc.abstractmethod
    def candidates(self, setting: Setting, window: tuple[int, ...], request: Request) -> Candidates:
        """The usual effects and priors. The request's switches then overrule this."""

    @abc.abstractmethod
    def fix_gauge(self, image: Image, given: Probe | None, like: Probe | None) -> Model:
        """The same frames, with what a refined probe leaves open put in a standard way.

        The user's probe is `given`. The fitted one is centred `like` another, or else in its window.
        """

    @property
    def geometry(self) -> tuple[Effect, ...]:
        """The effects by which its far field differs from that of one wavelength in transmission."""
        return ()

    def variants(self, start: Start) -> list[Start]:
        """A start with each choice that the geometry leaves open."""
        return [start]

    def known_effects(self, unit: Scalar) -> tuple[Effect, ...]:
        """Those that calibration has measured, and that every solver's model has, with this unit of counts."""
        return ()

    def frame_schedule(self) -> list[Bool[np.ndarray, " frames"]]:
        """If the frames are not to join the fit all at once: those that its first rounds use."""
        return []

    def may_wrap(self) -> bool:
        """Whether a strong specimen is smooth enough for its phase to be followed from blurred frames."""
        return True

    def may_be_misled(self, image: Image) -> bool:
        """Whether a fit looks like one that makes up for a wrong start, so that the other starts are worth trying."""
        return False

    def may_be_twin(self, orientation: int) -> bool:
        """Whether nothing states which of two twins a start in this orientation is, so that slices should try both."""
        return False

    def sign_verdict(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """Whether an image is the right one of two twins, with the positions in this orientation."""
        return SignVerdict()

    def likely_cause(self) -> Cause:
        """Of a fit that misses the frames."""
        return Cause()

    def findings(self, result: Result, model: Model, orientation: int) -> dict[str, Any]:
        """More fields of a result, which its positions, its probe and the fit's model show."""
        return {}

    def summary(self, result: Result | None = None) -> Lines:
        """Its lines in the report on a result, or on the scan alone."""
        return []

    def direct_solver(self) -> Callable[..., tuple[Values, Values, int]] | None:
        """The paper's method for scans that are no raster of whole pixels, if it has one."""
        return None


class Tile(NamedTuple):
    """One of the scans that an experiment is solved as."""

    frames: Float[np.ndarray, "frames *detector"]
    scan: Scan
    whole: Callable[[Result], dict[str, Any]]
    """From its result to the fields of the experiment's result so far."""
    specimen: Callable[[Glance], Complex[np.ndarray, "rows columns"]]
    """From a look at its fit to a picture of the specimen."""


class TiledInstrument(OwnMeasurement):
    """One whose images are no scan as they stand, but become one for each tile of their field."""

    @abc.abstractmethod
    def tiles(self, images: Values | Stack, scan: Scan, start: Result | None) -> Generator[Tile, Result, None]:
        """It is sent the result of each, before it gives the next."""

    @abc.abstractmethod
    def summary(self, result: Result | None = None) -> Lines:
        """As for `Instrument`."""
