"""The noise floor of a case: the error of the maximum-likelihood fit, started at the truth."""

import numpy as np
from scipy import fft, sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve

from benchmarks.cases import cases


def noise_floor(case, iterations=60):
    """For 2-D cases. It takes seconds on the sparse ones and minutes on the dense ones.

    Stopping early flatters the floor. 60 iterations serve the named cases; a smooth object under a flat-phase window
    needs 600.
    """
    truth, probe, positions = case["truth"], case["probe"], case["positions"]
    data = np.asarray(case["intensities"], float)
    axes = tuple(range(1, data.ndim))
    if case["centered"]:
        data = fft.ifftshift(data, axes=axes)
    index = cases.patch_index(positions, probe.shape, truth.shape)

    def add(values):
        return np.bincount(index.ravel(), values.ravel(), truth.size)

    dose = add(np.broadcast_to(abs(probe) ** 2, index.shape))
    scale = 1 / np.sqrt(dose + 0.01 * dose.max())
    crop = (slice(None), *map(slice, probe.shape))

    def loss(v):
        field = fft.fftn((v.view(complex) * scale)[index] * probe, data.shape[1:], axes=axes, norm="ortho", workers=2)
        model = field.real**2 + field.imag**2
        if "true_noise_variance" in case:
            weight = (model - data) / case["true_noise_variance"]
            value = 0.5 * np.sum(weight * (model - data))
        else:  # Poisson, with a hundredth of a photon of background to keep the logarithm finite
            weight = 1 - (data + 0.01) / (model + 0.01)
            value = np.sum(model - data - (data + 0.01) * np.log((model + 0.01) / (data + 0.01)))
        back = fft.ifftn(2 * weight * field, axes=axes, norm="ortho", workers=2)[crop] * np.conj(probe)
        return value, ((add(back.real) + 1j * add(back.imag)) * scale).view(float)

    start = (truth.ravel() / scale).view(float)
    fit = minimize(loss, start, jac=True, method="L-BFGS-B", options=dict(maxiter=iterations, ftol=0, gtol=0))
    estimate = (fit.x.view(complex) * scale).reshape(truth.shape)
    return cases.relative_error(estimate, truth, cases.illuminated(probe, positions, truth.shape))


def line_floor(case):
    """For long 1-D cases, whose slow phase modes L-BFGS never reaches: one exact Gauss-Newton step from the truth."""
    truth, window, data = case["truth"], case["probe"], case["intensities"]
    (d, frequencies), size = data.shape, len(window)
    field = cases.far_field(truth, window, case["positions"], [frequencies])
    half = 2 * np.conj(field)[:, :, None] * fft.fft(np.diag(window), frequencies, axis=0, norm="ortho")
    rows = np.repeat(np.arange(data.size), size)
    columns = np.broadcast_to((np.arange(d)[:, None, None] + np.arange(size)) % d, half.shape).ravel()
    parts = [sparse.csr_array((v.ravel(), (rows, columns)), shape=(data.size, d)) for v in (half.real, -half.imag)]
    jacobian = sparse.hstack(parts).tocsr()
    normal = (jacobian.T @ jacobian + 1e-13 * sparse.eye_array(2 * d)).tocsc()
    step = spsolve(normal, jacobian.T @ (data - abs(field) ** 2).ravel())
    return cases.relative_error(truth + step[:d] + 1j * step[d:], truth)
