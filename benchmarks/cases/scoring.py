"""How far a blind reconstruction's phase is from the truth, up to all that the data leave open.

    python -m benchmarks.cases.scoring CASE.npz RESULT.npz [PICTURE.png]

For the cases of electron_cases.py and instrument_cases.py. Needs NumPy and SciPy, and Matplotlib for the picture.
"""

import sys

import numpy as np
from scipy import fft, ndimage, optimize, spatial

# Detail between these two Gaussian widths is judged, in pixels of the truth. A usual result's pixel is two of them.
FINE, COARSE = 2.0, 24.0


def _band(image, inside, zoom):
    def blur(width):
        return ndimage.gaussian_filter(image * inside, width) / (ndimage.gaussian_filter(inside * 1.0, width) + 1e-9)

    return (blur(FINE / zoom) - blur(COARSE / zoom))[inside]


def _sampler(case, result, shape):
    """The result's scanned pixels, their size in the truth's, and a function that draws a moved layer on its grid."""
    centres = np.asarray(result["positions"], float) + np.array(result["probe"].shape[-2:]) // 2
    to_truth = np.linalg.lstsq(
        np.c_[centres, np.ones(len(centres))], case["true_positions"] / case["true_pixel"], None
    )[0]
    grid = np.indices(shape).reshape(2, -1).T
    inside = (spatial.Delaunay(centres).find_simplex(grid) >= 0).reshape(shape)
    zoom = np.sqrt(abs(np.linalg.det(to_truth[:2])))

    def draw(layer, move):
        where = (grid + move) @ to_truth[:2] + to_truth[2]
        smooth = ndimage.gaussian_filter(layer, 0.3 * np.sqrt(max(zoom**2 - 1, 0)), mode="wrap")
        return ndimage.map_coordinates(smooth, where.T, order=3, mode="grid-wrap").reshape(shape)

    return inside, zoom, draw


def _difference(wave, truth, inside):
    """The phase of wave / exp(i truth), less a ramp and a constant."""
    ratio = np.exp(1j * (np.angle(wave) - truth)) * inside
    size = 4 * np.array(ratio.shape)
    peak = np.unravel_index(abs(fft.fft2(ratio, size)).argmax(), size) / size
    ratio = ratio * np.exp(-2j * np.pi * np.tensordot(peak, np.indices(ratio.shape), 1))
    phase, basis = (
        np.angle(ratio * np.conj(ratio.sum())),
        np.stack([*np.indices(ratio.shape), np.ones(ratio.shape)], -1),
    )
    # The transform's peak finds the ramp only to the nearest bin.
    return (phase - basis @ np.linalg.lstsq(basis[inside], phase[inside], None)[0]) * inside


def _slopes(wave, inside):
    slopes = np.stack([np.angle(np.roll(wave, -1, axis) * np.conj(wave)) for axis in (0, 1)])
    return (slopes - slopes[:, inside].mean(axis=1)[:, None, None]) * inside


def compare(case, result, wave=None, layer=None):
    """Returns the error, the aligned truth, the difference from it and the judged pixels."""
    wave = np.asarray(result["object"] if wave is None else wave)
    layer = case["truth"].sum(axis=0) if layer is None else layer
    inside, zoom, draw = _sampler(case, result, wave.shape)
    own, true = _slopes(wave, inside), _slopes(np.exp(1j * draw(layer, 0)), np.ones_like(inside))
    match = fft.ifft2((np.conj(fft.fft2(own)) * fft.fft2(true)).sum(axis=0)).real
    peaks = np.argwhere(match == ndimage.maximum_filter(match, 3, mode="wrap"))
    peaks = peaks[np.argsort(-match[tuple(peaks.T)])[:6]]
    half = np.array(wave.shape) // 2

    def error(move):
        truth = draw(layer, move)
        return np.std(_band(_difference(wave, truth, inside), inside, zoom)) / np.std(_band(truth, inside, zoom))

    move = min((peaks + half) % wave.shape - half, key=error)
    simplex = move + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    best = optimize.minimize(error, move, method="Nelder-Mead", options=dict(initial_simplex=simplex, maxfev=25))
    truth = draw(layer, best.x)
    return best.fun, truth, _difference(wave, truth, inside), inside


def phase_error(case, result):
    """RMS error of the projected phase over the truth's own RMS, in the scanned area: 0 is perfect and 1 is useless."""
    return compare(case, result)[0]


def layer_errors(case, result):
    """The same for each layer, against its share of `slices`: (slices, rows, columns), with the entrance first."""
    parts = np.array_split(np.asarray(result["slices"]), len(case["truth"]))
    return [
        compare(case, result, part.prod(axis=0), layer)[0] for part, layer in zip(parts, case["truth"], strict=True)
    ]


def dopant_errors(case, result):
    """How far in depth each dopant is from the brightest place in its column, in metres, less the median of those."""
    slices = np.asarray(result["slices"])
    _, truth, _, inside = compare(case, result)
    centres = np.asarray(result["positions"], float) + np.array(result["probe"].shape[-2:]) // 2
    to_result = np.linalg.lstsq(np.c_[case["true_positions"], np.ones(len(centres))], centres, None)[0]
    unmoved = _sampler(case, result, inside.shape)[2](case["truth"].sum(axis=0), 0)
    match = fft.ifft2(fft.fft2((truth - truth[inside].mean()) * inside) * np.conj(fft.fft2(unmoved))).real
    move = (np.unravel_index(match.argmax(), match.shape) + np.array(match.shape) // 2) % match.shape - np.array(
        match.shape
    ) // 2
    phases = np.angle(slices * np.conj(slices[:, inside].mean(axis=1))[:, None, None])
    places = (case["true_dopants"][:, :2] @ to_result[:2] + to_result[2] + move).T
    columns = np.array([ndimage.map_coordinates(ndimage.gaussian_filter(phase, 0.7), places) for phase in phases])
    excess = ndimage.gaussian_filter1d(columns - np.median(columns, axis=1, keepdims=True), 0.7, axis=0)
    errors = excess.argmax(axis=0) * float(result["slice_spacing"]) - case["true_dopants"][:, 2]
    return abs(errors - np.median(errors))


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    case, result = (dict(np.load(name)) for name in sys.argv[1:3])
    error, truth, difference, inside = compare(case, result)
    layers = f", of the layers {np.round(layer_errors(case, result), 3)}" if "slices" in result else ""
    print(f"phase error {error:.3f}{layers}")
    if "true_dopants" in case and "slices" in result:
        print(f"the dopants' depths are off by {np.round(1e9 * dopant_errors(case, result), 1)} nm")
    if sys.argv[3:]:
        from matplotlib.figure import Figure

        figure = Figure((12, 4), layout="constrained")
        images = truth, np.angle(result["object"] * np.conj(result["object"][inside].sum())), difference
        for axes, title, image in zip(figure.subplots(1, 3), ("truth", "result", "difference"), images, strict=True):
            figure.colorbar(axes.imshow(np.where(inside, image, np.nan), cmap="gray"))
            axes.set_title(title)
        figure.savefig(sys.argv[3])
