"""The defocus, from the bright images. For a weak specimen their spectra are linear in its own, at k and at −k."""

import numpy as np
from jaxtyping import Float

from ...numerics.elementary import abs2, cis, frequency_grid
from .discs import contrast_spectra

# In radians at the rim of the aperture.
_DEFOCI = np.arange(-16, 16.1, 0.5)
# The frequencies that are compared, in units of the aperture.
_BAND = (0.2, 1.0)
# The focus stands unless a defocus leaves less than this share of its misfit.
_CLEARLY = 0.9


def find_defocus(
    images: Float[np.ndarray, "images rows columns"],
    angles: Float[np.ndarray, "images lit 2"],
    brightness: Float[np.ndarray, "images lit"],
    radii: Float[np.ndarray, " 2"],
) -> float:
    """For `Lens.defocused`. The LEDs' angles are in units of the aperture, which has these radii in pixels."""
    k = np.stack(np.broadcast_arrays(*frequency_grid(images.shape[1:], images.dtype)), -1) * (images.shape[1:] / radii)
    band = (np.linalg.norm(k, axis=-1) > _BAND[0]) & (np.linalg.norm(k, axis=-1) < _BAND[1]) & (k[..., 0] >= 0)
    seen = contrast_spectra(images)[:, band]
    seen = seen / (np.linalg.norm(seen, axis=0) + 1e-30)
    own = (angles**2).sum(axis=-1)[..., None]
    sides = np.stack([((sign * k[band] - angles[:, :, None]) ** 2).sum(axis=-1) for sign in (1, -1)], axis=-1)
    shares = brightness[..., None] * (own < 1)
    passed = (shares / (shares.sum(axis=1, keepdims=True) + 1e-30))[..., None] * (sides < 1)
    passed = passed.astype(images.dtype)
    phases = ((sides - own[..., None]) * [1, -1]).astype(images.dtype)

    def misfit(defocus: float) -> float:
        transfer = np.sum(passed * cis(defocus * phases), axis=1).transpose(1, 2, 0)
        normal = transfer.conj() @ transfer.mT + 1e-2 * np.eye(2, dtype=images.dtype)
        given = transfer.conj() @ seen.T[..., None]
        return float(abs2(seen.T[..., None] - transfer.mT @ np.linalg.solve(normal, given)).sum())

    best = min(_DEFOCI.tolist(), key=misfit)
    return float(best) if misfit(best) < _CLEARLY * misfit(0.0) else 0.0
