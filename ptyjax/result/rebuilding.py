"""From what a result stores to its model."""

from collections.abc import Sequence

import numpy as np

from .. import effects as built_in
from ..effects import Blur, Descan, Efficiency, Motion, Overspill, Reflection, Source, Tails, Tilt, VaryingProbe
from ..effects.camera import Camera
from ..effects.motion import steps_along_lines
from ..effects.spectrum import spectrum_in
from ..errors import InputError, some_of
from ..model.effect import Effect, Entries
from ..model.model import Model, assembled
from ..model.propagation import FarField
from ..numerics.arrays import in_precision, is_concrete, namespace
from .layout import Layout

# The classes whose entries are rebuilt here, or are part of the probe or of the positions.
_BUILT_IN = (*built_in.__all__, "Positions")


def rebuilt(layout: Layout, entries: Entries, own_effects: Sequence[Effect]) -> Model:
    """The model of a result's `saved_entries`, with the user's effects after those that are built in."""
    if "illumination" in entries:
        return _of_led_array(entries)
    if layout.propagator is None:
        raise InputError(
            "this result is from an earlier release, which did not store how its frames were taken: "
            "use result.model_on(scan)"
        )
    given = {type(effect).__name__ for effect in own_effects}
    if lacking := sorted({key.split(".")[0] for key in entries if "." in key} - {*_BUILT_IN, *given}):
        raise InputError(
            f"this result has effects of your own, {some_of(lacking)}, whose classes no file keeps: "
            "pass them to result.model_on(scan, effects)"
        )
    x = entries.get("slices", entries["object"])
    probe = entries["probe"]
    positions = entries["positions"]
    spacing = None
    if "slice_spacing" in entries:
        spacing = (entries["wavelength"] / entries["pixel_size"]) * (entries["slice_spacing"] / entries["pixel_size"])
    if is_concrete(positions):
        positions = np.asarray(positions)
    corners = namespace(positions).floor(positions).astype(np.int32)
    if not layout.periodic:
        corners = corners.clip(0, np.subtract(entries["object"].shape, probe.shape[1:], dtype=np.int32))
    ours = [effect for effect in _built_in_effects(entries, layout) if type(effect).__name__ not in given]
    return assembled(
        object=x,
        probe=probe,
        positions=positions,
        corners=corners[:, None],
        propagator=layout.propagator,
        detector=layout.detector,
        periodic=layout.periodic,
        centered=layout.centered,
        is_grid=layout.is_grid,
        spacing=spacing,
        frame_scale=entries.get("frame_scale"),
        background=entries.get("background"),
        effects=in_precision((*ours, *own_effects), positions.dtype),
        mask=layout.mask,
        saturation=layout.saturation,
    )


def _built_in_effects(entries: Entries, layout: Layout) -> list[Effect]:
    effects = geometry_in(entries)
    if "Overspill.detector" in entries:
        effects.append(Overspill(layout.detector))
    if "VaryingProbe.focus" in entries:
        effects.append(VaryingProbe(entries["VaryingProbe.focus"], entries["VaryingProbe.tilt"]))
    if "Descan.tilt" in entries:
        effects.append(Descan(np.eye(2), entries["Descan.tilt"]))
    if "Motion.share" in entries:
        stated = entries["positions"] - entries.get("Positions.corrections", 0)
        effects.append(Motion(entries["Motion.share"], steps_along_lines(stated)))
    for kind, key in (
        (Source, "Source.size"),
        (Tilt, "Tilt.drift"),
        (Blur, "Blur.roots"),
        (Tails, "Tails.spread"),
        (Efficiency, "Efficiency.logarithm"),
    ):
        if key in entries:
            effects.append(kind(entries[key]))
    return effects


def geometry_in(entries: Entries) -> list[Effect]:
    """The reflection and the spectrum, if there are any."""
    reflection = Reflection.saved_in(entries) if "Reflection.incidence" in entries else None
    return [effect for effect in (reflection, spectrum_in(entries)) if effect is not None]


def _of_led_array(entries: Entries) -> Model:
    """Its object is the conjugate of the specimen's spectrum, as it was fitted, and each LED has a position on that."""
    if "Tile.spectrum" not in entries:
        raise InputError(
            "an LED array's result has a model only if its field was fitted as one tile, and by this release or a later"
        )
    positions = np.asarray(entries["Tile.positions"])
    room = np.subtract(entries["Tile.spectrum"].shape, entries["Tile.pupil"].shape[1:])
    return assembled(
        object=entries["Tile.spectrum"],
        probe=entries["Tile.pupil"],
        positions=positions,
        corners=np.floor(positions).clip(0, room).astype(np.int32),
        propagator=FarField(),
        detector=entries["Tile.pattern"].shape,
        periodic=False,
        centered=True,
        effects=(Camera(entries["Tile.amplitude"], entries["StrayLight.level"], entries["Tile.pattern"]),),
    )
