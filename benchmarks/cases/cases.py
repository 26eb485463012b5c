"""Simulated scans, and an independent NumPy statement of the measurement model.

    python -m benchmarks.cases.cases NAME OUT.npz [SEED]

writes one case in ptyjax's scan layout (see docs/files.md). A simulated case also holds `truth` and perhaps
`true_noise_variance`: they are for judging a result, and no solver may read them.
Needs NumPy and SciPy only. Nothing here is tuned for speed.
"""

import bz2
import io
import sys

import numpy as np
from scipy import fft, ndimage

from benchmarks.cases import scans


def gaussian_window(size, sigma=0.3):
    n = np.arange(1, size + 1)
    window = np.exp(-((n - (size + 1) / 2) ** 2) / (2 * (sigma * size) ** 2))
    return window / np.linalg.norm(window)


def exponential_window(size, alpha=1.0):
    window = np.exp(-np.arange(1, size + 1) / alpha)
    return window / np.linalg.norm(window)


def defocused_probe(size, curvature):
    """A soft disc of half the frame's width with a curved wavefront; asymmetric, so that flips show."""
    row, col = (np.indices((size, size)) - (size - 1) / 2) / (size / 4)
    probe = np.exp(-((row**2 + 1.1 * col**2) ** 2) + 1j * curvature * (row**2 + 1.2 * col**2 + 0.15 * col**3))
    return probe / np.linalg.norm(probe)


def white_object(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def specimen(rng, size, phase_range):
    """Smooth hills, sharp-edged grains and fine texture, spanning `phase_range` radians."""

    def field(width):
        values = ndimage.gaussian_filter(rng.normal(size=(size, size)), width)
        return values / values.std()

    height = field(size / 12) + 1.5 * ndimage.gaussian_filter((field(size / 40) > 0.5) * 1.0, 1.5) + 0.04 * field(1)
    return (0.75 + 0.2 * np.tanh(field(3))) * np.exp(1j * phase_range * (height - height.min()) / np.ptp(height))


def patch_index(positions, window_shape, object_shape):
    """Flat index of every pixel of every patch; patches wrap round the object's edge."""
    offsets = np.indices(window_shape)
    corners = positions.T.reshape(len(window_shape), -1, *[1] * len(window_shape))
    return np.ravel_multi_index(tuple(corners + offsets[:, None]), object_shape, mode="wrap")


def far_field(obj, probe, positions, detector):
    """Unitary DFT of each zero-padded exit wave, zero frequency first."""
    if any(k < n for k, n in zip(detector, probe.shape, strict=True)):
        raise ValueError("the detector must be at least as large as the probe")
    waves = obj.ravel()[patch_index(positions, probe.shape, obj.shape)] * probe
    return fft.fftn(waves, detector, axes=range(1, obj.ndim + 1), norm="ortho")


def raster(counts, step=1):
    return np.indices(counts).reshape(len(counts), -1).T * step


def add_gaussian_noise(rng, intensities, snr_db):
    """Returns the noisy intensities and the noise variance, with the paper's definition of SNR."""
    variance = np.mean(intensities**2) / 10 ** (snr_db / 10)
    return intensities + np.sqrt(variance) * rng.normal(size=intensities.shape), variance


def illuminated(probe, positions, object_shape):
    """Pixels that receive at least 30% of the greatest dose."""
    index = patch_index(positions, probe.shape, object_shape)
    dose = np.bincount(index.ravel(), np.broadcast_to(abs(probe) ** 2, index.shape).ravel(), np.prod(object_shape))
    return (dose >= 0.3 * dose.max()).reshape(object_shape)


def relative_error(estimate, truth, where=...):
    """The paper's error: the distance up to a global phase, relative to the truth's norm."""
    estimate, truth = np.asarray(estimate, complex)[where], np.asarray(truth, complex)[where]
    return np.linalg.norm(estimate * np.exp(1j * np.angle(np.vdot(estimate, truth))) - truth) / np.linalg.norm(truth)


def residual(scan, result):
    """‖√model − √counts‖ / ‖√counts‖ over the good pixels, for a 2-D far-field result on an open scan."""
    obj, positions = np.asarray(result["object"]), np.asarray(result["positions"], float)
    probe = np.asarray(result["probe"])
    spectrum = fft.fft2(probe.reshape(-1, *probe.shape[-2:]))
    height, width = probe.shape[-2:]
    good = ~np.asarray(scan.get("mask", np.zeros((height, width))), bool)
    scales, background = result.get("frame_scale", np.ones(len(positions))), result.get("background", 0.0)
    misfit = total = 0.0
    for counts, position, scale in zip(scan["intensities"], positions, scales, strict=True):
        (top, left), (down, right) = np.floor(position).astype(int), position % 1
        ramp = np.exp(-2j * np.pi * np.add.outer(fft.fftfreq(height) * down, fft.fftfreq(width) * right))
        waves = fft.ifft2(spectrum * ramp) * obj[top : top + height, left : left + width]
        model = np.sum(abs(fft.fft2(waves, norm="ortho")) ** 2, axis=0)
        model = scale * (fft.fftshift(model) if scan["centered"] else model) + background
        counts = np.maximum(counts[good].astype(float), 0)
        misfit += np.sum((np.sqrt(model[good]) - np.sqrt(counts)) ** 2)
        total += counts.sum()
    return np.sqrt(misfit / total)


def cramer_rao(obj, probe, positions, detector, variance):
    """Least relative RMS error of an unbiased estimate under Gaussian noise. Dense: small objects only."""
    basis = np.eye(obj.size).reshape(-1, *obj.shape)
    matrix = np.stack([far_field(e, probe, positions, detector).ravel() for e in basis], axis=1)
    half = np.conj(matrix @ obj.ravel())[:, None] * matrix
    jacobian = 2 * np.hstack([half.real, -half.imag])
    information = np.linalg.eigvalsh(jacobian.T @ jacobian / variance)[1:]  # the first is the global phase
    return np.sqrt(np.sum(1 / information)) / np.linalg.norm(obj)


def paper_case(rng, shape, window, snr_db):
    """The paper's setting: white object, every cyclic shift, 2*size-1 frequencies, Gaussian noise."""
    obj, positions = white_object(rng, shape), raster(shape)
    clean = abs(far_field(obj, window, positions, [2 * n - 1 for n in window.shape])) ** 2
    noisy, variance = add_gaussian_noise(rng, clean, snr_db)
    return dict(
        intensities=noisy, probe=window, positions=positions, periodic=True, centered=False, truth=obj,
        true_noise_variance=variance,
    )  # fmt: skip


def photon_case(rng, obj, probe, positions, photons):
    """An open scan with Poisson counts, zero frequency in the centre, as detectors store them."""
    probe = probe * np.sqrt(photons)
    counts = rng.poisson(abs(far_field(obj, probe, positions, probe.shape)) ** 2)
    return dict(
        intensities=fft.fftshift(counts, axes=(1, 2)).astype("uint32"), probe=probe.astype("complex64"),
        positions=positions, periodic=False, centered=True, truth=obj,
    )  # fmt: skip


def dense_case(rng, phase_range):
    return photon_case(rng, specimen(rng, 160, phase_range), defocused_probe(32, 2.0), raster((129, 129)), 1e4)


def sparse_case(rng, phase_range):
    positions = raster((24, 24), 8) + rng.integers(0, 5, (24 * 24, 2))
    positions -= positions.min(axis=0)
    obj = specimen(rng, 256, phase_range)[: positions[:, 0].max() + 64, : positions[:, 1].max() + 64]
    return photon_case(rng, obj, defocused_probe(64, 6.0), positions, 1e6)


def siemens_star():
    """Measured X-ray data (see docs/measured-scans.md), with fractional positions and a guess at the probe."""
    raw = np.load(io.BytesIO(bz2.decompress(scans.find(scans.STAR).read_bytes())))
    return dict(
        intensities=raw["data"][0], probe=raw["probe"].squeeze(), positions=raw["scan"][0], periodic=False,
        centered=False,
    )  # fmt: skip


CASES = {
    "line-256": lambda rng: paper_case(rng, (256,), gaussian_window(8), 40),
    "line-4096": lambda rng: paper_case(rng, (4096,), gaussian_window(8), 60),
    "line-65536": lambda rng: paper_case(rng, (65536,), gaussian_window(8), 80),
    "torus-64": lambda rng: paper_case(rng, (64, 64), np.outer(gaussian_window(8), gaussian_window(8)), 40),
    "dense-weak": lambda rng: dense_case(rng, 1.0),
    "dense-strong": lambda rng: dense_case(rng, 25.0),
    "sparse-weak": lambda rng: sparse_case(rng, 1.0),
    "sparse-strong": lambda rng: sparse_case(rng, 25.0),
    "siemens-star": lambda rng: siemens_star(),
}

if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in CASES:
        sys.exit(f"{__doc__}\nNames: {', '.join(CASES)}")
    np.savez(sys.argv[2], **CASES[sys.argv[1]](np.random.default_rng(int(sys.argv[3]) if sys.argv[3:] else 0)))
