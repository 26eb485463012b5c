"""Turning, cropping and binning frames as they are read, and the same change of a probe."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float, Shaped

from ...errors import InputError


def orient(frames: Shaped[np.ndarray, "*frames"], orientation: int) -> Shaped[np.ndarray, "*turned"]:
    """As in PtyLab: 1 flips the columns, 2 the rows and 3 both; 4 to 7 transpose, and then do the same."""
    if not orientation:
        return frames
    frames = np.swapaxes(frames, -1, -2) if orientation & 4 else frames
    return frames[..., :: -1 if orientation & 2 else 1, :: -1 if orientation & 1 else 1]


def beam_centre(mean: Float[np.ndarray, "*detector"]) -> Float[np.ndarray, " axes"]:
    """The centre of mass of a centred frame, without its even background."""
    intensity = np.maximum(np.nan_to_num(mean) - np.percentile(np.nan_to_num(mean), 10), 0) + 1e-30
    return np.array([np.sum(intensity * along) for along in np.indices(mean.shape)]) / intensity.sum()


@dataclasses.dataclass(frozen=True)
class Resampling:
    """Keep `size` pixels from `corner` on, and add them up in squares of side `factor`."""

    stored: tuple[int, ...]
    corner: tuple[int, ...]
    size: tuple[int, ...]
    factor: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n // self.factor for n in self.size)

    def _cut(self, values: Shaped[np.ndarray, "n *stored"]) -> Shaped[np.ndarray, "n *size"]:
        return values[:, *(slice(c, c + n) for c, n in zip(self.corner, self.size, strict=True))]

    def frames(self, frames: Shaped[np.ndarray, "n *stored"]) -> Shaped[np.ndarray, "n *shape"]:
        """A bin that holds a bad pixel is bad."""
        squares = self._cut(frames).reshape(len(frames), *(v for n in self.shape for v in (n, self.factor)))
        return squares.sum(axis=tuple(range(2, squares.ndim, 2)))

    def probe(
        self, probe: Complex[np.ndarray, "modes *window"], near_field: bool
    ) -> Complex[np.ndarray, "modes *shape"]:
        """In the far field, cropping the frames coarsens the probe, and binning them narrows its window."""
        axes = tuple(range(1, probe.ndim))
        if probe.shape[1:] != self.stored:
            raise InputError(
                f"'probe' has shape {probe.shape[1:]}, but must match the frames: {self.stored} or {self.shape}"
            )
        if near_field:
            return self.frames(probe) / self.factor ** (len(axes) / 2)
        spectrum = self._cut(np.fft.fftshift(np.fft.fftn(probe, axes=axes, norm="ortho"), axes))
        # A bin's centre lies (factor − 1) / 2 pixels past its first, and bin number shape // 2 becomes zero frequency.
        zero = np.array(self.shape) // 2 * self.factor + (self.factor - 1) / 2
        turns = np.sum(np.indices(self.size).T * (zero / self.size), axis=-1).T
        coarse = np.fft.ifftn(spectrum, axes=axes, norm="ortho") * np.exp(-2j * np.pi * turns)
        return coarse[:, *(slice((n - m) // 2, (n - m) // 2 + m) for n, m in zip(self.size, self.shape, strict=True))]


def plan_resampling(
    mean: Float[np.ndarray, "*stored"], crop: int | None, factor: int | None, near_field: bool
) -> Resampling:
    """Centre the crop on the beam, as far as the frame allows."""
    stored = np.array(mean.shape)
    factor = factor or 1
    size = (stored if crop is None else np.full(len(stored), crop)) // factor * factor
    if (crop or 0) > stored.min() or (size < 2 * factor).any():
        raise InputError(f"--crop {crop or 'none'} and --bin {factor} do not fit frames of shape {mean.shape}")
    middle = stored // 2 if near_field else np.round(beam_centre(mean)).astype(int)
    return Resampling(
        mean.shape, tuple(np.clip(middle - size // 2, 0, stored - size).tolist()), tuple(size.tolist()), factor
    )
