"""What a kind of instrument tells the solvers."""

import abc
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from ..descent.fit import Fit
from ..model.effect import Effect, Setting
from ..model.scan import Scan
from ..model.stack import Stack
from .signs import SignVerdict


class Start(NamedTuple):
    """A candidate: a flat object under a probe of any scale."""

    probe: Complex[Any, "modes *window"]
    orientation: int = 0
    """As for `--orientation`. The positions are turned, and the frames stay as they are."""
    effects: tuple[Effect, ...] = ()
    """These take the place of the plan's of the same class."""
    is_given: bool = False
    """Whether the probe is the user's."""


class Wishes(NamedTuple):
    """The effects of a fit, by when they come in."""

    first: tuple[Effect, ...] = ()
    provisional: tuple[Effect, ...] = ()
    """These are there from the first pass too, and are dropped if held-out frames do as well without them."""
    later: tuple[Effect, ...] = ()
    """These could make up for a wrong probe, and wait until it has been found."""
    trials: tuple[Effect, ...] = ()
    """Tried in turn, with those that can imitate others last. One that loses takes the rest of its class with it."""
    slow: tuple[Effect, ...] = ()
    """Those of the trials that other unknowns can nearly make up for. They are tried again on the converged fit."""


class Image(NamedTuple):
    """A fit on the host, with the position of each frame's patch and the pixels that are well lit."""

    fit: Fit
    positions: Float[Any, "frames axes"]
    dose: Float[Any, "*shape"]
    lit: Bool[Any, "*shape"]


class Piece(NamedTuple):
    """One of the scans that an experiment is solved as."""

    frames: Any
    scan: Scan
    whole: Callable[[Any], dict[str, Any]]
    """From its result to the fields of the experiment's result so far."""
    glance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """From a fit's object and positions to the specimen."""


class Instrument(eqx.Module):
    has_pieces: ClassVar[bool] = False
    """Whether its frames are no scan as they stand. It then has `pieces`, `simulate` and `chart`."""
    reciprocal: ClassVar[bool] = False
    """As in `Geometry`."""
    least_gain: ClassVar[float] = 0.0
    """If a pass of L-BFGS gains less than this share of the misfit, more would hardly change the image."""
    least_overlap: ClassVar[float] = 1.35
    """The number of frames that should share a pixel, along each axis."""
    noise_leeway: ClassVar[float] = 1.1
    """The most by which its detectors' noise may exceed, in variance, what neighbouring pixels show of it."""

    @abc.abstractmethod
    def starts(self, probe: Complex[Any, "modes *window"] | None, setting: Setting) -> Iterator[list[Start]]:
        """Groups of candidates for a probe that is refined, given a guess or none. Later groups are the fallback."""

    @abc.abstractmethod
    def wishes(self, setting: Setting, window: tuple[int, ...], asked: Mapping[str, Any]) -> Wishes:
        """The usual effects and priors, given the arguments of `Auto`. Those that name an effect then overrule this."""

    @abc.abstractmethod
    def gauge(self, image: Image, given: Complex[Any, "modes *window"] | None) -> Fit:
        """The same frames, with what a refined probe leaves open put in a standard way. The user's probe is `given`."""

    def pieces(self, frames: Any, scan: Scan, start: Any) -> Generator[Piece, Any, None]:
        """It is sent the result of each, before it gives the next."""
        raise NotImplementedError

    def first_object(self) -> tuple[Complex[Any, "*shape"], Any] | None:
        """If a clear one will not do: the first object, and the norm of the probe under which it gives counts."""
        return None

    def rings(self) -> list[Bool[np.ndarray, " frames"]]:
        """If not all at once: the frames that the first rounds use."""
        return []

    def usual_cause(self) -> str:
        """Of a fit that misses the frames, where it is not a beamline's."""
        return ""

    def known_effects(self, unit: Any) -> tuple[Effect, ...]:
        """Those that calibration has measured, and that every solver's model has, with this unit of counts."""
        return ()

    def twins(self, start: Start) -> list[Start]:
        """The starts that only a thick specimen can tell from this one."""
        return []

    def judge_sign(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """Whether a thin specimen's image is the right one of two twins, with the positions in this orientation."""
        return SignVerdict()

    def suspects(self, image: Image) -> bool:
        """Whether a fit looks like one that makes up for a wrong start, so that the other starts are worth racing."""
        return False

    def doubt(self) -> str:
        """What the frames hold against the geometry that the user has stated, and what to try; or nothing."""
        return ""

    def stated_by_flag(self) -> str:
        """What the user has settled that would otherwise have been found, as a cause of a wrong image; or nothing."""
        return ""

    def may_wrap(self) -> bool:
        """Whether a strong specimen is smooth enough for its phase to be followed from blurred frames."""
        return True

    def orientation_words(self, orientation: int) -> str:
        """The entry in a result's choices for a start that turned the positions."""
        return ""

    def findings(self, result: Any) -> dict[str, Any]:
        """More fields of a result, which its positions and its probe show."""
        return {}

    def lines(self, result: Any = None) -> list[tuple[str, str]]:
        """Its labelled lines in the report on a result, or on the scan alone."""
        return []

    def pictures(self, frames: Stack) -> dict[str, tuple[Float[np.ndarray, "rows columns"], float]]:
        """From centred frames: images that need no fit, and the size of their pixels, by title."""
        return {}

    def direct(self) -> Any:
        """The paper's method for scans that are no raster of whole pixels, if it has one."""
        return None


def conjugate_twin(start: Start) -> Start:
    """With the positions turned by half under the conjugate pupil, the conjugate object gives the same far field."""
    axes = tuple(range(1, start.probe.ndim))
    centred = np.roll(np.flip(start.probe, axes), [1 - n % 2 for n in start.probe.shape[1:]], axes)
    return start._replace(probe=centred.conj(), orientation=start.orientation ^ 3, is_given=False)


def turned_positions(
    positions: Float[Any, "frames 2"], orientation: int, pixel: Float[Any, " 2"]
) -> Float[Any, "frames 2"]:
    """In the axes of frames that would need this orientation to agree with them, whose object has such pixels."""
    flipped = positions * np.array([1 - (orientation & 2), 1 - 2 * (orientation & 1)])
    return (flipped * pixel)[:, ::-1] / pixel if orientation & 4 else flipped


def after(first: int, second: int) -> int:
    """The one orientation that does to frames what these two do in turn."""
    marker = np.array([[1.0, 2.0]])
    pixel = np.ones(2)
    both = turned_positions(turned_positions(marker, second, pixel), first, pixel)
    return next(code for code in range(8) if (turned_positions(marker, code, pixel) == both).all())


def orientation_of(
    positions: Float[np.ndarray, "frames axes"], stated: Float[np.ndarray, "frames axes"], pixel: Float[Any, " 2"]
) -> int:
    """The orientation that brings the stated positions nearest to these."""

    def distance(code: int) -> float:
        return float(np.var(positions - turned_positions(stated, code, pixel), axis=0).sum())

    return min(range(8), key=distance) if stated.shape[1] == 2 else 0
