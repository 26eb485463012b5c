"""More small scans, and images from LED arrays, with something ordinary about them that ptyjax gets wrong.

    python -m benchmarks.cases.report_cases DIR [NAME ...]

writes each into DIR, runs `ptyjax reconstruct` on it and prints ok or FAIL. A case passes when its error is at most its
limit and its status is OK; one that is `hopeless` also passes when it is flagged. An LED array's error is the first of
fourier_cases.score. The docstring's last sentence says how a case is solved by hand. Needs ptyjax, SciPy and h5py.
"""

import json
import zipfile

import h5py
import numpy as np
from scipy import fft, ndimage

from benchmarks.cases import cases, fourier_cases, mishap_cases, scoring
from benchmarks.cases.mishap_cases import (
    DISTANCE,
    ELECTRON_WAVELENGTH,
    MICROSCOPE,
    PITCH,
    WAVELENGTH,
    array,
    cxi,
    expected_counts,
    reconstruct,
    scan,
    stem,
)
from benchmarks.cases.user_cases import main

LIMIT, LED_LIMIT = 0.02, 0.11
STEM_PIXEL = 3e-11
BEAMLINE = ["--energy", "8keV", "--distance", "2m", "--detector-pixel", "75um"]


def atoms(rng, grid=(12, 12), shape=(32, 32)):
    """The raster of `stem` over scattered atoms, whose detail lets it calibrate itself. The frames are a cube."""
    case = stem(rng, grid, shape)
    case["truth"] = np.exp(3j * ndimage.gaussian_filter((rng.random(case["truth"].shape) < 0.03) * 1.0, 1.0))
    counts = rng.poisson(expected_counts(case, [case["probe"]]))
    return case | dict(intensities=counts.astype("uint32").reshape(*grid, *shape))


def four_chips(cube, row, column):
    """The chips meet before this row and this column, and the pixels on either side of that are two in one."""
    for axis, seam in (2, row), (3, column):
        cube = np.add.reduceat(cube, np.delete(np.arange(cube.shape[axis]), [seam - 1, seam + 1]), axis)
    return cube


def parked(folder, case, count):
    """The first `count` frames see the first place, and the cube is full before the raster ends."""
    order = np.maximum(np.arange(len(case["positions"])) - count, 0)
    cube = case["intensities"]
    words = [array(folder, cube.reshape(-1, *cube.shape[2:])[order].reshape(cube.shape)), *MICROSCOPE]
    return dict(case=case | dict(positions=case["positions"][order]), words=words, kept=slice(count, None))


def repeated(folder, rng, case, count):
    """Each place's electrons are shared among `count` frames, on a third axis of the scan."""
    cube = np.moveaxis(rng.multinomial(case["intensities"], [1 / count] * count), -1, 2).astype("uint16")
    case = case | dict(positions=np.repeat(case["positions"], count, axis=0))
    return dict(case=case, words=[array(folder, cube), *MICROSCOPE], kept=slice(None, None, count))


def vacuum(folder, rng, case):
    frame = fft.fftshift(abs(fft.fft2(case["probe"], norm="ortho")) ** 2)
    return ["--probe", array(folder, rng.poisson(frame), "vacuum.npy")]


def motors(folder, case, names, unit, metres):
    """An HDF5 file with an array for y and one for x, in a unit of so many metres."""
    pixel = WAVELENGTH * DISTANCE / (len(case["probe"]) * PITCH)
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/detector/data"] = case["intensities"]
        for name, places in zip(names, case["positions"].T, strict=True):
            file.create_dataset(f"entry/{name}", data=places * pixel / metres).attrs["units"] = unit
    return "scan.nxs"


def led_file(folder, case, **changes):
    np.savez(folder / "leds.npz", **{key: value for key, value in (case | changes).items() if key[:3] != "tru"})
    return dict(case=case, words=["leds.npz"], limit=LED_LIMIT)


def brightness(case):
    """From 0 to 1."""
    return np.clip((case["images"] - float(case["dark"])) / (fourier_cases.FULL - case["dark"]), 0, 1)


def mosaic(rng, case, cell):
    """The images behind filters that pass these shares of the light, in a repeated cell of 2 x 2 pixels."""
    passed = np.tile(cell, np.array(case["images"].shape[1:]) // 2)
    light, gain = np.maximum(case["images"] - float(case["dark"]), 0), fourier_cases.ELECTRONS_A_COUNT
    dimmed = rng.poisson(gain * passed * light) / gain + rng.normal(case["dark"], fourier_cases.READ_NOISE, light.shape)
    return np.where(passed == 1, case["images"], dimmed.round()).astype("uint16")


def exposed(rng, case, probes):
    """A cube like the case's own, from another probe, or from one for each frame."""
    patches = case["truth"].ravel()[cases.patch_index(case["positions"], probes.shape[-2:], case["truth"].shape)]
    power = fft.fftshift(abs(fft.fft2(patches * probes, norm="ortho")) ** 2, axes=(1, 2))
    return rng.poisson(power).astype("uint32").reshape(case["intensities"].shape)


def beam(side, shear=0.0):
    """The spectrum of a probe that is 8 nm out of focus, on a detector whose axes lean so far towards each other."""
    down, across = np.meshgrid(*[fft.fftfreq(side, STEM_PIXEL)] * 2, indexing="ij")
    k = np.hypot(down + shear * across, across + shear * down)
    rim = np.clip((20e-3 / ELECTRON_WAVELENGTH - k) * side * STEM_PIXEL + 0.5, 0, 1)
    return 1e3 * rim / np.linalg.norm(rim) * np.exp(1j * np.pi * ELECTRON_WAVELENGTH * 8e-9 * k**2)


def moved(rng, case, spectrum, places):
    """The case with its beam at other places, which may lie between pixels."""
    places = places - np.floor(places.min(axis=0))
    whole, fraction = np.divmod(places, 1)
    frequencies = np.stack(np.meshgrid(*map(fft.fftfreq, spectrum.shape), indexing="ij"))
    ramps = np.exp(-2j * np.pi * np.tensordot(fraction, frequencies, 1))
    probes = fft.fftshift(fft.ifft2(spectrum * ramps, norm="ortho"), axes=(1, 2))
    case = case | dict(truth=np.pad(case["truth"], (0, 8), "reflect"), positions=whole.astype(int))
    return case | dict(intensities=exposed(rng, case, probes), positions=places)


def sheared(folder, rng, case, shear):
    case = moved(rng, case, beam(len(case["probe"]), shear=shear), case["positions"] @ [[1, shear], [shear, 1]])
    return dict(case=case, words=[array(folder, case["intensities"]), *MICROSCOPE])


def listed(folder, rng, case, wander, unit, metres):
    """The beam strays from the raster by so many pixels, and a table has its places in a unit of so many metres."""
    case = moved(
        rng, case, beam(len(case["probe"])), case["positions"] + rng.uniform(0, wander, case["positions"].shape)
    )
    table, header = case["positions"] * STEM_PIXEL / metres, f"y ({unit}),x ({unit})"
    np.savetxt(folder / "places.csv", table, "%.5f", ",", header=header, comments="")
    frames = array(folder, case["intensities"].reshape(-1, *case["probe"].shape))
    return dict(case=case, words=[frames, *MICROSCOPE[:4], "--positions", "places.csv"], limit=0.03)


def swapped(folder, case):
    rows, columns, *shape = case["intensities"].shape
    frames = array(folder, case["intensities"].reshape(-1, *shape))
    return dict(case=case, words=[frames, *MICROSCOPE, "--raster", str(columns), str(rows)], hopeless=True)


def wrapped(rng, case, peak):
    """The frames with about `peak` counts in the brightest pixel, in signed 16 bits."""
    counts = rng.binomial(case["intensities"], min(1, peak / case["intensities"].max()))
    return case | dict(intensities=counts.astype("int16"))


def events(folder, rng, case, share):
    """A share of the electrons, as stempy saves them: for each frame, the flat index of every pixel that was hit."""
    rows, columns, *shape = case["intensities"].shape
    counts = rng.binomial(case["intensities"], share).reshape(rows * columns, -1)
    with h5py.File(folder / "counted.h5", "w") as file:
        frames = file.create_dataset("electron_events/frames", (len(counts),), h5py.vlen_dtype("uint32"))
        frames.attrs.update(Nx=shape[1], Ny=shape[0])
        for n, frame in enumerate(counts):
            frames[n] = np.repeat(np.arange(frame.size), frame)
        file.create_dataset("electron_events/scan_positions", data=np.arange(len(counts))).attrs.update(
            Nx=columns, Ny=rows
        )
    return dict(case=case, words=["counted.h5", *MICROSCOPE])


def wide_seams_case(folder, rng):
    """Pixels at the seams of four chips are twice as wide, but are stored like the rest. Split each in two."""
    case = atoms(rng, shape=(34, 34))
    return dict(case=case, words=[array(folder, four_chips(case["intensities"], 16, 16)), *MICROSCOPE], limit=0.025)


def parked_beam_case(folder, rng):
    """The camera began three frames before the scan, and nothing says so. Cut them from the file, and give --raster."""
    return parked(folder, atoms(rng), 3)


def repeated_frames_case(folder, rng):
    """The camera took two frames at each place of the raster. Add them up."""
    return repeated(folder, rng, atoms(rng), 2)


def vacuum_frame_case(folder, rng):
    """The probe is given as a frame that was taken with no specimen, beside the semi-angle. Leave it out."""
    case = atoms(rng)
    return dict(case=case, words=[array(folder, case["intensities"]), *MICROSCOPE, *vacuum(folder, rng, case)])


def two_motors_case(folder, rng):
    """The frames' file has an array for each motor, with its unit. Copy the two into a table."""
    case = scan(rng)
    return dict(case=case, words=[motors(folder, case, ["stage/y", "stage/x"], "mm", 1e-3), *BEAMLINE])


def other_frames_case(folder, rng):
    """A result of the whole scan is the start for one that leaves out the last line. Take only its probe."""
    name = cxi(folder, case := scan(rng))
    reconstruct(folder, name, output="earlier.npz")
    return dict(case=case, words=[name, "--frames", "0:132", "--start", "earlier.npz"], kept=slice(132))


def gamma_case(folder, rng):
    """An LED array's images were saved for a screen, in 8 bits along the sRGB curve. Undo that curve."""
    linear = brightness(case := fourier_cases.aligned_case(rng))
    shown = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    return led_file(folder, case, images=np.round(255 * shown).astype("uint8"), dark=0)


def colour_mosaic_case(folder, rng):
    """Under green LEDs, a colour camera's raw images have dim red and blue pixels among the green. Mask those."""
    case = fourier_cases.aligned_case(rng)
    return led_file(folder, case, images=mosaic(rng, case, [[0.08, 1], [1, 0.3]]))


def overexposed_case(folder, rng):
    """An LED array's camera was exposed three times too long, so the bright field is white. Nothing mends that."""
    case = fourier_cases.aligned_case(rng)
    images = np.minimum(3 * (case["images"] - float(case["dark"])) + case["dark"], fourier_cases.FULL)
    return led_file(folder, case, images=images.clip(0).astype("uint16")) | dict(hopeless=True)


def few_places_case(folder, rng):
    """Beams that hardly overlap, with three exposures at each place. Added up, they are flagged."""
    case = scan(rng, grid=(5, 5), step=15)
    counts = np.moveaxis(rng.multinomial(case["intensities"], [1 / 3] * 3), -1, 1).reshape(-1, 32, 32)
    case |= dict(intensities=counts, positions=np.repeat(case["positions"], 3, axis=0))
    return dict(case=case, words=[cxi(folder, case)], hopeless=True)


def dead_module_case(folder, rng):
    """A quarter of the detector gives zeros, and the file has no mask. Mask it."""
    case, dead = scan(rng), np.zeros((32, 32), bool)
    dead[17:, :15] = True
    return dict(case=case, words=[cxi(folder, case | dict(intensities=case["intensities"] * ~dead))])


def swapped_raster_case(folder, rng):
    """The raster of a list of frames is given as width and height, not as rows and columns. Exchange the two."""
    return swapped(folder, atoms(rng, (10, 15)))


def listed_places_case(folder, rng):
    """Electrons' places are off the raster, and a table has them in ångströms. Work out --pixel-size from the disc."""
    return listed(folder, rng, atoms(rng), 1.0, "A", 1e-10)


def signed_counts_case(folder, rng):
    """Unsigned counts were saved in signed 16 bits, so the brightest few are negative. Add 65536 to those."""
    case = scan(rng)
    return dict(case=case, words=[cxi(folder, wrapped(rng, case, 50000))])


def sheared_detector_case(folder, rng):
    """The pattern is stretched along a diagonal, so the disc is a leaning ellipse. Add --refine-positions."""
    return sheared(folder, rng, atoms(rng), 0.04)


def counted_events_case(folder, rng):
    """The file lists each frame's electrons, as stempy saves those of the 4D Camera. Count them into a cube."""
    return events(folder, rng, atoms(rng), 0.1) | dict(limit=0.04)


def nion_case(folder, rng):
    """Nion Swift's archive has the step and the voltage in a JSON file beside the cube. Give them as flags."""
    case = atoms(rng)
    axes = [dict(offset=0.0, scale=0.09, units="nm")] * 2
    axes += [dict(offset=0.0, scale=ELECTRON_WAVELENGTH / (32 * STEM_PIXEL), units="rad")] * 2
    about = dict(instrument=dict(high_tension=200e3), scan=dict(scan_size=[12, 12]))
    with zipfile.ZipFile(folder / "scan.ndata1", "w") as archive:
        archive.writestr("metadata.json", json.dumps(dict(spatial_calibrations=axes, metadata=about)))
        with archive.open("data.npy", "w") as file:
            np.save(file, case["intensities"].astype("float32"))
    return dict(case=case, words=["scan.ndata1", "--semi-angle", "20mrad"])


def amplitudes_case(folder, rng):
    """The frames hold the square roots of the counts, as some programs prepare them. Square them."""
    case = scan(rng)
    return dict(case=case, words=[cxi(folder, case | dict(intensities=np.sqrt(case["intensities"], dtype="float32")))])


def logarithms_case(folder, rng):
    """A cube was saved in 8 bits as log(1 + counts). Undo that, with the scale that the lowest levels show."""
    levels = np.log1p((case := atoms(rng))["intensities"])
    return dict(
        case=case,
        words=[array(folder, np.round(255 * levels / levels.max()).astype("uint8")), *MICROSCOPE],
        hopeless=True,
    )


def defocus_sign_case(folder, rng):
    """The defocus is given with the other sign, though lone atoms show the right one. Leave it out."""
    case = atoms(rng, (16, 16))
    case["truth"] = np.exp(3j * ndimage.gaussian_filter((rng.random(case["truth"].shape) < 0.008) * 1.0, 0.9))
    words = [array(folder, exposed(rng, case, case["probe"])), *MICROSCOPE, "--defocus=-8nm"]
    return dict(case=case, words=words, limit=0.05, hopeless=True)


def curved_descan_case(folder, rng):
    """The disc wanders by up to two pixels as the beam scans, and not in proportion. Nothing tried mends that."""
    case, (down, across) = atoms(rng), (cases.raster((12, 12)).T - 5.5) / 5.5
    wander = np.c_[down + 0.8 * across**2, (0.6 * down - 0.7) * across]
    tilts = np.exp(2j * np.pi * np.tensordot(wander, np.indices((32, 32)) - 16, 1) / 32)
    return dict(case=case, words=[array(folder, exposed(rng, case, case["probe"] * tilts)), *MICROSCOPE], hopeless=True)


def holey_film_case(folder, rng, side=48, holes=16):
    """Under electrons, a film that absorbs a little, with holes: its phase is skewed downwards. Take the conjugate."""
    case = stem(rng, (24, 24), (side, side), step=2)
    shape = case["truth"].shape
    centres, radii = rng.uniform(0, shape[0], (2, holes, 1, 1)), rng.uniform(2, 6, (holes, 1, 1))
    rows, columns = np.indices(shape)
    film = (np.hypot(rows - centres[0], columns - centres[1]) > radii).all(axis=0) * rng.normal(0.6, 0.1, shape)
    case["truth"] = np.exp((1j - 0.1) * ndimage.gaussian_filter(film, 0.8))
    cube = rng.poisson(0.1 * expected_counts(case, [case["probe"]])).reshape(24, 24, side, side)
    return dict(case=case, words=[array(folder, cube), *MICROSCOPE[:4], "--step", "0.6A"], limit=0.06)


def late_frame_case(folder, rng, late=1):
    """On a raster, the first frame was lost, so each one is logged with the place before its own. Drop a position."""
    case = scan(rng, grid=(14, 14), jitter=0)
    logged = case | dict(intensities=case["intensities"][late:], positions=case["positions"][:-late])
    return dict(case=case | dict(positions=case["positions"][late:]), words=[cxi(folder, logged)])


def turned_array_case(folder, rng):
    """An LED array was mounted upside down, under a slide whose stain retards the light. Negate the LEDs' places."""
    case = fourier_cases.aligned_case(rng)
    return led_file(folder, case, leds=-case["leds"])


def ptylab_leds_case(folder, rng):
    """PtyLab's file for an LED array, whose `encoder` has the sign of our `leds`. Copy it into an .npz."""
    case = fourier_cases.aligned_case(rng)
    with h5py.File(folder / "leds.hdf5", "w") as file:
        file.update(ptychogram=case["images"], encoder=case["leds"], zled=case["height"], dxd=case["camera_pixel"])
        file.update(wavelength=case["wavelength"], magnification=case["magnification"], NA=case["na"])
    np.savetxt(folder / "exposures.txt", case["exposures"])
    return dict(case=case, words=["leds.hdf5", "--dark", "100", "--exposures", "exposures.txt"], limit=LED_LIMIT)


def error_of(case, result, kept):
    if "images" in case:
        return fourier_cases.score(result["object"], float(np.mean(result["pixel_size"])), case)[0]
    places = case["positions"] if len(case["positions"]) == len(result["positions"]) else case["positions"][kept]
    centres = places + np.array(case["probe"].shape) // 2
    found = np.c_[result["positions"], np.ones(len(places))]
    if np.median(abs(found @ np.linalg.lstsq(found, places, None)[0] - places)) > 2:
        return np.inf  # The frames are in other places than their own.
    return scoring.phase_error(dict(truth=np.angle(case["truth"])[None], true_positions=centres, true_pixel=1), result)


def verdict(folder, case, words, limit=LIMIT, kept=slice(None), hopeless=False):
    """A result has a position for every frame of the file, or else for those that are `kept`."""
    done = reconstruct(folder, *words)
    if done.returncode:
        return f"FAIL  {done.stderr.strip().splitlines()[-1]}"
    result = dict(np.load(folder / "result.npz"))
    error = error_of(case, result, kept)
    passes = hopeless if result["status"] else error <= limit
    return f"{'ok  ' if passes else 'FAIL'}  error {error:.3f}, status {result['status']}"


CASES = {name[:-5].replace("_", "-"): case for name, case in list(globals().items()) if name.endswith("_case")}

if __name__ == "__main__":
    mishap_cases.verdict = verdict
    main(CASES, __doc__)
