"""The independent models of electron_cases.py and instrument_cases.py, at any defocus, step and dose.

    python -m benchmarks.cases.design_cases KIND DEFOCUS STEP SEED OUT.npz

Lengths are in metres. The scanned area and the dose on each unit of it stay the same. Electrons need abTEM.
"""

import sys

import numpy as np

from benchmarks.cases import instrument_cases

WAVELENGTH, PIXEL = 1.55e-10, 2e-8
# In each square metre.
DOSES = {"electrons": {"low": 4e23, "high": 1.6e25}, "x-rays": {"low": 200 / PIXEL**2, "high": 1e4 / PIXEL**2}}
DOSES["mirrors"] = {"high": 1500 / PIXEL**2}


def electrons(rng, defocus, step):
    """A sheet of MoS₂ at 80 kV and 25 mrad, on a raster 17 Å wide."""
    from benchmarks.cases import electron_cases

    raster, count = (round(17e-10 / step),) * 2, DOSES["electrons"]["high"] * step**2
    return electron_cases.monolayer(rng, defocus=1e10 * defocus, step=1e10 * step, raster=raster, electrons=count)


def x_rays(rng, defocus, step, plate=None):
    """A chip under a zone plate, on a spiral 2.7 µm wide. A plate is a function of the two angles, in radians."""
    layers, spread = (
        instrument_cases.chip(rng, -1.5)[None],
        -defocus * WAVELENGTH / PIXEL**2 / instrument_cases.DETECTOR,
    )
    beam = instrument_cases.zone_plate(np.random.default_rng(0), spread)
    if plate is not None:
        angles = instrument_cases._K / instrument_cases.DETECTOR * WAVELENGTH / PIXEL
        beam = np.fft.fftshift(np.fft.ifft2(np.fft.fft2(np.fft.ifftshift(beam)) * np.exp(1j * plate(*angles))))
    places = instrument_cases.spiral(round((120 * PIXEL / step) ** 2), step / PIXEL)
    frames = instrument_cases.expose(layers, lambda n: beam, places)
    counts = instrument_cases.counted(rng, frames, DOSES["x-rays"]["high"] * step**2)
    return instrument_cases.scan(counts, places, places, layers, WAVELENGTH, PIXEL)


def mirrors(rng, defocus, step):
    """Cells under the oblong, striped aperture of two mirrors, on a raster 2.3 µm wide."""
    layers, (rows, columns) = instrument_cases.cells(rng, -3)[None], instrument_cases._K
    stripes = instrument_cases.rough(np.random.default_rng(0), 2, 0.3)[0]
    pupil = np.clip(10.5 - abs(rows), 0, 1) * np.clip(7.5 - abs(columns), 0, 1) * np.outer(stripes, stripes[::-1])
    beam = instrument_cases.focus(pupil, -defocus * WAVELENGTH / PIXEL**2 / instrument_cases.DETECTOR)
    places = instrument_cases.grid_of((round(115 * PIXEL / step),) * 2, step / PIXEL)
    frames = instrument_cases.expose(layers, lambda n: beam, places)
    counts = instrument_cases.counted(rng, frames, DOSES["mirrors"]["high"] * step**2)
    return instrument_cases.scan(counts, places, places, layers, WAVELENGTH, PIXEL)


KINDS = {"electrons": electrons, "x-rays": x_rays, "mirrors": mirrors}


def at_dose(case, kind, dose):
    """Each count is kept by chance, which leaves Poisson counts."""
    key, share = "datacube" if "datacube" in case else "intensities", DOSES[kind][dose] / DOSES[kind]["high"]
    return case | {key: np.random.default_rng(1).binomial(case[key], share).astype(case[key].dtype)}


if __name__ == "__main__":
    kind, defocus, step, seed, output = sys.argv[1:]
    np.savez(output, **KINDS[kind](np.random.default_rng(int(seed)), float(defocus), float(step)))
