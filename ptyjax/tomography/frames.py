"""The frames of all scans, against images on the canvas. Each pass takes one scan at a time, on the devices in turn."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

import ptyjax as pj

from .projections import Projections
from .series import Solved, filled_count

# Frames are kept in memory up to so many bytes. The rest are read again in each pass.
_MOST_KEPT = 2**29

Images = Float[Array, "angles rows columns"]


class Optics(NamedTuple):
    """What may change of the scans' own probes."""

    change: Float[Array, "2 rows columns"]
    """The real and the imaginary part of what every scan's first mode gains."""
    brightness: Float[Array, " angles"]
    """The logarithm of a factor on each scan's probe."""


class _Scan(eqx.Module):
    """What stays as a scan's own fit has found it. Blank frames fill it up."""

    probe: Complex[np.ndarray, "modes rows columns"]
    positions: Float[np.ndarray, "frames 2"]
    frame_scale: Float[np.ndarray, " frames"]
    background: Float[np.ndarray, "rows columns"]


class Frames:
    """The specimen is thin, and of one material: its absorption is in proportion to its phase."""

    def __init__(
        self,
        solved: Sequence[Solved],
        seen: Projections,
        images: np.ndarray,
        sign: float,
        absorption: float,
        likelihood: str,
        is_used: np.ndarray,
    ) -> None:
        """`images` are the volume's, with the `sign` taken out. A scan's own probe takes up its ramp against them."""
        self._solved = solved
        self._sign = sign
        self._is_used = is_used
        self.columns = images.shape[2]
        ends = np.array([corner + one.result.object.shape for one, corner in zip(solved, seen.corners, strict=True)])
        before = np.maximum(-seen.corners.min(axis=0), 0)
        after = np.maximum(ends.max(axis=0) - images.shape[1:], 0) + 1
        self._margins = tuple(zip(before.tolist(), after.tolist(), strict=True))
        self._scans: list[_Scan] = []
        for one, corner, image, weight in zip(solved, seen.corners + before, images, seen.weights, strict=True):
            own = tuple(map(slice, corner, corner + one.result.object.shape))
            model = np.exp((1j * sign - absorption) * np.pad(image, self._margins, "edge")[own])
            like = self._scans[0].probe if self._scans else None
            self._scans.append(_scan_of(one, corner, model, np.pad(weight, self._margins)[own], like))
        self._template = solved[0].member.dataset().scan
        self._kept: dict[int, np.ndarray] = {}

        results = [one.result for one in solved]
        ratio = max(float(one.result.noise_ratio) for one in solved if one.has_own_probe or one is solved[0])
        self._likelihood = likelihood
        self.unit = float(np.median([float(np.asarray(result.gain)) for result in results])) * max(ratio, 1) ** 2 / 2
        """The misfit that stands for one unit of log probability."""
        power = np.sum(abs(self._scans[0].probe) ** 2, axis=0)
        self.coarsest = float(np.sqrt(np.sum(power**2)) / power.sum())
        """One over the beam's width in pixels."""
        counts = np.mean([one.member.counts for one in solved])
        self.dose = seen.weights.mean(axis=0) * (counts / seen.weights.mean(axis=0).sum())
        """The counts that a pixel of the canvas has in a typical scan."""

    def no_change(self) -> Optics:
        """The probes as they are."""
        return Optics(jnp.zeros((2, *self._scans[0].probe.shape[1:])), jnp.zeros(len(self._scans)))

    def curvatures(self) -> Optics:
        """Roughly those of the misfit."""
        frames = sum(len(one.member.positions) for one in self._solved)
        return Optics(np.array(float(frames)), 2 * np.array([one.member.counts + 1 for one in self._solved]))  # type: ignore[arg-type]

    def gradients(
        self, images: Images, absorption: Array, optics: Optics, with_held_out: bool
    ) -> tuple[float, tuple[Images, Array, Optics]]:
        """The misfit, and its gradients in these three."""
        found = self._for_each(images, absorption, optics, None if with_held_out else False)
        values, gradients = zip(*found, strict=True)
        in_images, in_absorption, in_change, in_brightness = map(np.array, zip(*gradients, strict=True))
        in_optics = Optics(jnp.asarray(in_change.sum(axis=0)), jnp.asarray(in_brightness))
        return float(np.sum(values, dtype=float)), (in_images, in_absorption.sum(), in_optics)  # type: ignore[return-value]

    def misfits(
        self, images: Images, absorption: Array, optics: Optics, held_out: bool
    ) -> Float[np.ndarray, " angles"]:
        """That of each scan's held-out frames, or of its others."""
        return np.array([value for value, _ in self._for_each(images, absorption, optics, held_out)], float)

    def _for_each(self, images: Images, absorption: Array, optics: Optics, held_out: bool | None) -> list:
        images, absorption, optics = jax.device_get((images, absorption, optics))
        devices = jax.local_devices()
        found = []
        for number, scan in enumerate(self._scans):
            counts = self._counts(number)
            marks = np.pad(
                self._solved[number].member.held_out, (0, len(counts) - len(self._solved[number].member.positions))
            )
            is_used = self._is_used[number] & (np.ones(len(counts), bool) if held_out is None else marks == held_out)
            own = (images[number], absorption, optics.change, optics.brightness[number])
            with jax.default_device(devices[number % len(devices)]):
                found.append(
                    _value_and_gradients(
                        own, scan, counts, is_used, self._template, self._margins, self._sign, self._likelihood
                    )
                )
            if number >= 2 * len(devices):  # Waiting keeps only a few scans' frames on the devices.
                jax.block_until_ready(found[number - 2 * len(devices)])
        return jax.device_get(found)

    def _counts(self, number: int) -> Float[np.ndarray, "frames rows columns"]:
        if number in self._kept:
            return self._kept[number]
        frames = np.asarray(self._solved[number].member.dataset().intensities[:], np.float32)
        blanks = len(self._scans[number].positions) - len(frames)
        counts = np.pad(frames, [(0, blanks), (0, 0), (0, 0)], constant_values=np.nan)
        if (len(self._kept) + 1) * counts.nbytes < _MOST_KEPT:
            self._kept[number] = counts
        return counts


def _scan_of(one: Solved, corner: np.ndarray, model: np.ndarray, weight: np.ndarray, like: np.ndarray | None) -> _Scan:
    """The probe gets the common phase of another, so that one change suits both."""
    result = jax.device_get(one.result)
    probe = np.asarray(result.probe)
    if one.has_own_probe:
        ratio = dataclasses.replace(result, object=(result.object / model).astype(probe.dtype))
        probe = np.asarray(pj.referenced(ratio, weight > 0.9 * weight.max()).probe)
    if like is not None:
        probe = probe * np.exp(1j * np.angle(np.vdot(probe[0], like[0])))
    count = len(one.member.positions)
    blanks = (0, filled_count(count) - count)
    scale = np.ones(count) if result.frame_scale is None else np.asarray(result.frame_scale)[:count]
    return _Scan(
        probe.astype(np.complex64),
        np.pad(np.asarray(result.positions)[:count] + corner, [blanks, (0, 0)], "edge").astype(np.float32),
        np.pad(np.where(scale > 0, scale, 1), blanks, "edge").astype(np.float32),
        np.asarray(np.zeros(one.member.detector) if result.background is None else result.background, np.float32),
    )


@eqx.filter_jit
@jax.value_and_grad
def _value_and_gradients(
    own: tuple[Array, ...],
    scan: _Scan,
    counts: Array,
    is_used: Array,
    like: pj.Scan,
    margins: tuple,
    sign: float,
    likelihood: str,
) -> Float[Array, ""]:
    image, absorption, change, brightness = own
    x = jnp.exp((1j * sign - absorption) * jnp.pad(image, margins, "edge"))
    probe = jnp.exp(brightness) * jnp.asarray(scan.probe).at[0].add(jax.lax.complex(*change))
    layout = pj.Scan(np.zeros((len(counts), 2)), centered=like.centered)
    model = pj.Model(
        x,
        probe,
        layout,
        positions=scan.positions,
        frequencies=counts.shape[1:],
        frame_scale=scan.frame_scale,
        background=scan.background,
    )
    model = model.replace(propagator=like.propagator, saturation=like.saturation)
    return pj.misfit(model, jnp.where(is_used[:, None, None], counts, jnp.nan), likelihood)  # type: ignore[arg-type]
