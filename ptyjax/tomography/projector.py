"""Projections of a volume, and their adjoint.

A projection's transform is a line through the transform of the volume. That line is interpolated from a finer grid, so
all angles together cost N² log N for each row. A point (z, x) is seen at the column x cos θ + z sin θ.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

# With a grid that is so many times finer, and a Kaiser–Bessel kernel of so many points, the error is about 0.1%.
_OVERSAMPLING = 2
_TAPS = 4
_SHARPNESS = 2.25 * _TAPS
# The rows of a volume are taken in chunks whose finer grids have about this many points.
_POINTS_AT_ONCE = 2**20
_IN_GRID = "promise_in_bounds"

Volume = Float[Array, "rows side side"]
Sinogram = Float[Array, "angles rows side"]


class Projector(eqx.Module):
    """For a volume of (down, z, x) whose axis is at the voxel `side // 2`, and is seen at that column."""

    points: Int[Array, "taps samples"]
    """For each angle and frequency, its neighbours in the flattened grid."""
    weights: Float[Array, "taps samples"]
    correction: Float[Array, "side side"]
    """It undoes the kernel's blur."""

    def __init__(self, angles: Float[np.ndarray, " angles"], side: int) -> None:
        grid = _OVERSAMPLING * side
        frequencies = np.fft.fftfreq(side)
        indices, weights = [], []
        for direction in (np.sin(angles), np.cos(angles)):
            wanted = grid * np.outer(direction, frequencies).ravel()
            nearby = np.ceil(wanted - _TAPS / 2) + np.arange(_TAPS)[:, None]
            indices.append(nearby.astype(np.int32) % grid)
            weights.append(_kernel(nearby - wanted).astype(np.float32))
        # The highest frequency of an even side has no sign, and is left out.
        has_sign = np.tile(frequencies > -0.5, len(angles))
        self.points = jnp.asarray((indices[0][:, None] * grid + indices[1]).reshape(_TAPS**2, -1))
        self.weights = jnp.asarray((weights[0][:, None] * weights[1] * has_sign).reshape(_TAPS**2, -1))
        offsets = np.linspace(-_TAPS / 2, _TAPS / 2, 401)
        blur = np.cos(2 * np.pi * np.outer(np.arange(side) - side // 2, offsets) / grid) @ _kernel(offsets)
        self.correction = jnp.asarray(1 / np.outer(blur, blur) / np.diff(offsets)[0] ** 2, np.float32)

    @property
    def side(self) -> int:
        return len(self.correction)

    @jax.jit
    def project(self, volume: Volume) -> Sinogram:
        """The sums along the beam."""
        return jnp.swapaxes(self._in_chunks(self._project_rows, volume), 0, 1)

    @jax.jit
    def back_project(self, sinogram: Sinogram) -> Volume:
        """The adjoint of `project`."""
        return self._in_chunks(self._back_project_rows, jnp.swapaxes(sinogram, 0, 1))

    def _in_chunks(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """Each chunk has an even number of rows."""
        count = -(-len(rows) * (_OVERSAMPLING * self.side) ** 2 // _POINTS_AT_ONCE)
        each = 2 * -(-len(rows) // (2 * count))
        padded = jnp.pad(rows, [(0, -len(rows) % each), (0, 0), (0, 0)])
        found = jax.lax.map(function, padded.reshape(-1, each, *rows.shape[1:]))
        return found.reshape(-1, *found.shape[2:])[: len(rows)]

    def _project_rows(self, volume: Volume) -> Float[Array, "rows angles side"]:
        table = self._transformed(volume)
        taps = zip(self.points, self.weights, strict=True)
        terms = [weight[:, None] * table.at[point].get(mode=_IN_GRID) for point, weight in taps]
        return self._from_lines(sum(terms[1:], terms[0]))

    def _back_project_rows(self, seen: Float[Array, "rows angles side"]) -> Volume:
        """XLA is far quicker with one scatter for all taps than with the transposes of their gathers."""
        rows = len(seen)
        lines = _adjoint(self._from_lines, (self.points.shape[1], rows), seen)
        table = jnp.zeros(((_OVERSAMPLING * self.side) ** 2, rows), seen.dtype)
        table = table.at[self.points.T].add(self.weights.T[..., None] * lines[:, None], mode=_IN_GRID)
        return _adjoint(self._transformed, (rows, self.side, self.side), table)

    def _transformed(self, volume: Volume) -> Float[Array, "points rows"]:
        """Two real rows go through as one complex row. The real parts come first."""
        side = self.side
        pairs = jax.lax.complex(*(volume * self.correction).reshape(2, -1, side, side))
        padded = jnp.pad(pairs, [(0, 0)] + 2 * [(0, (_OVERSAMPLING - 1) * side)])
        spectrum = jnp.fft.fft2(jnp.roll(padded, (-(side // 2),) * 2, (1, 2))).reshape(len(pairs), -1)
        return jnp.concatenate([spectrum.real, spectrum.imag]).T

    def _from_lines(self, lines: Float[Array, "samples rows"]) -> Float[Array, "rows angles side"]:
        pairs = jax.lax.complex(*lines.T.reshape(2, lines.shape[1] // 2, -1, self.side))
        seen = jnp.fft.fftshift(jnp.fft.ifft(pairs), -1)
        return jnp.concatenate([seen.real, seen.imag])


def _adjoint(function: Callable[[Array], Array], shape: tuple[int, ...], values: Array) -> Array:
    return jax.linear_transpose(function, jax.ShapeDtypeStruct(shape, values.dtype))(values)[0]


def _kernel(offsets: np.ndarray) -> np.ndarray:
    return scipy.special.i0(_SHARPNESS * np.sqrt((1 - (2 * offsets / _TAPS) ** 2).clip(0))) / scipy.special.i0(
        _SHARPNESS
    )
