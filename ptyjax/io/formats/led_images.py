"""The images of an LED array: our own `.npz`, and PtyLab's files for Fourier ptychography."""

from ..containers.store import Store
from ..options import Options
from .description import Description, detector_image, optional, pairs, quantity


def describe(store: Store, options: Options) -> Description | None:
    """In SI units. PtyLab's `encoder` has the sign of our `leds`."""
    if {"images", "leds"} <= set(store.arrays):
        found = Description(
            "LED images", "images", dark=detector_image(store, "dark"), exposures=optional(store, "exposures")
        )
        names = {"led_height": "height", "na": "na", "magnification": "magnification"}
        found.leds = store.read("leds")
        found.detector_pixel = quantity(store, "camera_pixel")
    elif {"ptychogram", "zled"} <= set(store.arrays):
        found = Description("PtyLab", "ptychogram", detector_pixel=quantity(store, "dxd"))
        names = {"led_height": "zled", "na": "NA", "magnification": "magnification"}
        found.leds = pairs(store.read("encoder"), "encoder")
    else:
        return None
    for name, key in names.items():
        setattr(found, name, quantity(store, key))
    found.wavelength = quantity(store, "wavelength")
    return found
