"""`measure`: the frames of a whole scan."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..errors import InputError
from ..numerics.arrays import is_concrete
from .checks import as_array
from .model import Model, placed
from .propagation import NearField, Shape
from .scan import Scan, is_fractional, known_instrument


class OwnMeasurement(eqx.Module):
    """An instrument whose images are not frames of a shifted window as they stand."""

    @abc.abstractmethod
    def measure(self, x: ArrayLike, window: ArrayLike | None, shape: int | Shape | None) -> Float[Array, "..."]:
        """What `measure` returns for it."""


def measure(
    x: Inexact[ArrayLike, "*shape"],
    window: Inexact[ArrayLike, "*window"],
    scan: Scan | None = None,
    *,
    frequencies: int | Shape | None = None,
    slice_spacing: Float[ArrayLike, ""] | None = None,
) -> Float[Array, "..."]:
    """The noiseless intensities y[s, k] = |DFT(window · x[s : s + δ])[k]|², in the precision of `x`.

    Args:
        x: The object, with any number of axes.
        window: The window, or probe, with as many axes. One more, in front, lists incoherent modes.
        scan: Without one, every cyclic shift is taken and the result has the shape x.shape + detector. With one, the
            result is (frames, *detector), and the scan's positions are indices into `x`.
        frequencies: The detector's size K on each axis, from δ up. By default 2δ − 1, or δ in the near field.
        slice_spacing: In metres. Then `x` has one more axis in front, for slices, with the entrance first. The scan
            must have a wavelength and a pixel size.
    """
    if scan is not None and isinstance(instrument := known_instrument(scan), OwnMeasurement):
        return instrument.measure(x, window, frequencies)
    return measured_model(x, window, scan, frequencies, slice_spacing).frames()


def measured_model(
    x: ArrayLike, window: ArrayLike, scan: Scan | None, frequencies: int | Shape | None, spacing: ArrayLike | None
) -> Model:
    """The placed model of the arguments of `measure`. Its detector has no bad pixels, and does not saturate."""
    x = as_array(x, "object")
    window = as_array(window)
    if window.ndim == 0:
        raise InputError("'window' must have at least one axis")
    if frequencies is None and not (scan is not None and isinstance(scan.propagator, NearField)):
        axes = max(x.ndim - (spacing is not None), 1)
        frequencies = tuple(2 * side - 1 for side in window.shape[-axes:])
    if scan is None:
        return placed(Model(x, window, frequencies=frequencies, slice_spacing=spacing))

    ideal = eqx.tree_at(lambda own: (own.mask, own.saturation), scan, (None, None), is_leaf=lambda leaf: leaf is None)
    stated = scan.positions + scan.origin
    model = Model(x, window, ideal, positions=stated, frequencies=frequencies, slice_spacing=spacing)
    if scan.periodic and is_concrete(stated):  # Far from zero, single precision would lose their fractions.
        model = model.replace(positions=(stated % np.array(model.shape)).astype(model.real_type))
    model = placed(model, overhang=0)
    return model if is_fractional(scan) else model.replace(positions=None)
