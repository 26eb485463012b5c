"""The mathematics again, slowly, with dense matrices and NumPy loops. Nothing here imports ptyjax."""

import itertools

import numpy as np


def white(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def gaussian(size, sigma=0.3):
    window = np.exp(-(((np.arange(size) - (size - 1) / 2) / (sigma * size)) ** 2) / 2)
    return window / np.linalg.norm(window)


def noisy(rng, y, snr):
    return y + np.sqrt(np.mean(y**2)) * 10 ** (-snr / 20) * rng.standard_normal(y.shape)


def grid(counts, step=1):
    return step * np.array(list(np.ndindex(*counts)))


def frames(x, probe, positions, detector=None):
    """Intensities, zero frequency first. Patches wrap, and fractions shift the probe."""
    probe = probe.reshape(-1, *probe.shape[-x.ndim :])
    axes = tuple(range(1, probe.ndim))
    detector = detector or [2 * n - 1 for n in probe.shape[1:]]
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, probe.shape[1:]), indexing="ij"), axis=-1)
    result = []
    for position in np.asarray(positions, float):
        rows = [(int(c // 1) + np.arange(n)) % d for c, n, d in zip(position, probe.shape[1:], x.shape, strict=True)]
        moved = np.fft.ifftn(np.fft.fftn(probe, axes=axes) * np.exp(-2j * np.pi * k @ (position % 1)), axes=axes)
        result.append(np.sum(abs(np.fft.fftn(moved * x[np.ix_(*rows)], detector, axes, norm="ortho")) ** 2, axis=0))
    return np.array(result)


def full_scan(x, window, detector=None):
    y = frames(x, window, grid(x.shape), detector)
    return y.reshape(x.shape + y.shape[1:])


def trials(rng, count, shape, window, snr, detector=None):
    """White objects and their noisy full scans, stacked."""
    x = white(rng, (count, *shape))
    return x, np.stack([noisy(rng, full_scan(one, window, detector), snr) for one in x])


def error(estimate, truth, where=...):
    estimate, truth = np.asarray(estimate, complex)[where], np.asarray(truth, complex)[where]
    overlap = np.vdot(estimate, truth)
    return np.linalg.norm(estimate * np.exp(1j * np.angle(overlap)) - truth) / np.linalg.norm(truth)


def measurement_vectors(window, shape):
    """The matrix A with y = |A x|² for the full scan."""
    detector = [2 * n - 1 for n in window.shape]
    matrix = np.zeros((*shape, *detector, *shape), complex)
    for s, k, m in itertools.product(np.ndindex(*shape), np.ndindex(*detector), np.ndindex(*window.shape)):
        phase = np.exp(-2j * np.pi * np.sum(np.multiply(k, m) / detector))
        matrix[(*s, *k, *(np.add(s, m) % shape))] += window[m] * phase / np.sqrt(np.prod(detector))
    return matrix.reshape(-1, np.prod(shape))


def cramer_rao(vectors, x, variance):
    """The least relative RMS error, for one variance or one for each measurement."""
    slope = (vectors @ x.ravel()).conj()[:, None] * vectors * 2 / np.sqrt(np.reshape(variance, (-1, 1)))
    values = np.linalg.svd(np.hstack([slope.real, slope.imag]), compute_uv=False)[:-1]
    return np.linalg.norm(1 / values) / np.linalg.norm(x)


def band_entries(window_shape, shape):
    """The rows and columns of the entries of x xᴴ that the window sees."""
    lags = itertools.product(*(range(1 - n, n) for n in window_shape))
    pairs = [(np.add(j, r) % shape, j) for r in lags for j in np.ndindex(*shape)]
    return tuple(np.ravel_multi_index(np.array(side).T, shape) for side in zip(*pairs, strict=True))


def lifted_matrix(window, shape):
    """The paper's M, which takes the band's entries to √K·y."""
    vectors, (rows, columns) = measurement_vectors(window, shape), band_entries(window.shape, shape)
    return np.sqrt(len(vectors) / np.prod(shape)) * vectors[:, rows] * vectors[:, columns].conj()


def dense(band):
    diagonals = np.asarray(band.diagonals)
    index = np.arange(diagonals[0].size).reshape(diagonals.shape[1:])
    matrix = np.zeros((index.size, index.size), complex)
    for lag, diagonal in zip(band.lags, diagonals, strict=True):
        ahead = np.roll(index, -lag, range(index.ndim))
        matrix[index, ahead], matrix[ahead, index] = diagonal.conj(), diagonal
    return matrix


def residual(counts, centered, result, good=...):
    """The amplitude residual of a far-field result, from the stored arrays alone."""
    model = frames(np.asarray(result["object"]), np.asarray(result["probe"]), result["positions"], counts.shape[1:])
    model = np.fft.fftshift(model, range(1, model.ndim)) if centered else model
    model = (model.T * np.asarray(result.get("frame_scale", 1))).T + np.asarray(result.get("background", 0))
    counts = np.maximum(counts[:, good], 0)
    return np.linalg.norm(np.sqrt(model[:, good]) - np.sqrt(counts)) / np.sqrt(counts.sum())
