"""Small scans in which something went wrong at the instrument, each of a kind that users of other packages met.

    python -m benchmarks.cases.mishap_cases DIR [NAME ...]

writes each into DIR, runs `ptyjax reconstruct` on it and prints ok or FAIL. A case passes when the phase error
(scoring.py) is at most LIMIT, as the undamaged scan's is, and the output has the words in `says`. With `may_refuse`, a
refusal that has those words passes too. Needs ptyjax, SciPy and h5py.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from scipy import fft

from benchmarks.cases import cases, scoring

LIMIT = 0.01
WAVELENGTH, DISTANCE, PITCH = 1.549802e-10, 2.0, 75e-6
ELECTRON_WAVELENGTH = 2.507934e-12
MICROSCOPE = ["--voltage", "200kV", "--semi-angle", "20mrad", "--step", "0.9A"]
KNOWN_OPTICS = [*MICROSCOPE, "--defocus", "8nm", "--pixel-size", "0.3A", "--rotation", "0deg"]


def scan(rng, probe=None, grid=(12, 12), step=4, jitter=2):
    probe = cases.defocused_probe(32, 2.0) if probe is None else probe
    positions = cases.raster(grid) * step + rng.integers(0, jitter + 1, (grid[0] * grid[1], 2))
    positions -= positions.min(axis=0)
    rows, columns = positions.max(axis=0) + probe.shape
    return cases.photon_case(rng, cases.specimen(rng, 160, 3.0)[:rows, :columns], probe, positions, 1e6)


def stem(rng, grid=(12, 12), shape=(32, 32), pixel=(3e-11, 3e-11), step=3):
    """A raster of step 0.9 Å, at 200 kV and 20 mrad, 8 nm out of focus."""
    k2 = np.add.outer(fft.fftfreq(shape[0], pixel[0]) ** 2, fft.fftfreq(shape[1], pixel[1]) ** 2)
    pupil = (k2 <= (20e-3 / ELECTRON_WAVELENGTH) ** 2) * np.exp(1j * np.pi * ELECTRON_WAVELENGTH * 8e-9 * k2)
    return scan(rng, fft.fftshift(fft.ifft2(pupil / np.linalg.norm(pupil), norm="ortho")), grid, step, 0)


def native(folder, case, **changes):
    np.savez(folder / "scan.npz", **{key: value for key, value in (case | changes).items() if key != "truth"})
    return "scan.npz"


def array(folder, values, name="frames.npy"):
    np.save(folder / name, values)
    return name


def cxi(folder, case, name="scan.cxi", distance=DISTANCE, **detector):
    fields = dict(data=case["intensities"], distance=distance, x_pixel_size=PITCH, y_pixel_size=PITCH) | detector
    metres = case["positions"][:, ::-1] * WAVELENGTH * distance / (32 * PITCH)
    with h5py.File(folder / name, "w") as file:
        file["cxi_version"], file["entry_1/instrument_1/source_1/wavelength"] = 160, WAVELENGTH
        file["entry_1/sample_1/geometry_1/translation"] = np.pad(metres, ((0, 0), (0, 1)))
        for key, value in fields.items():
            file[f"entry_1/instrument_1/detector_1/{key}"] = value
    return name


def expected_counts(case, probes):
    power = sum(abs(cases.far_field(case["truth"], probe, case["positions"], probe.shape)) ** 2 for probe in probes)
    return fft.fftshift(power, axes=(1, 2))


def undamaged_case(folder, rng):
    return dict(case=(case := scan(rng)), words=[native(folder, case)])


def huge_value_case(folder, rng):
    """One value in one frame is finite but absurd."""
    frames = (case := scan(rng))["intensities"].astype("float32")
    frames[70, 31, 4] = 1e30
    return dict(case=case, words=[native(folder, case, intensities=frames)], says=["70"])


def wild_frames_case(folder, rng):
    """The detector gave random numbers for two frames."""
    frames = (case := scan(rng))["intensities"].copy()
    frames[[40, 101]] = rng.integers(0, 2**20, (2, 32, 32))
    return dict(case=case, words=[native(folder, case, intensities=frames)], says=["40", "101"])


def header_rows_case(folder, rng):
    """Each frame has two more rows, whose bits are the camera's notes and not counts."""
    case, notes = stem(rng, (9, 16)), rng.integers(0, 2**32, (144, 2, 32), "uint32").view("float32")
    cube = np.concatenate([case["intensities"].astype("float32"), notes], axis=1).reshape(9, 16, 34, 32)
    return dict(case=case, words=[array(folder, cube), *KNOWN_OPTICS], says=["row"], may_refuse=True)


def flyback_case(folder, rng):
    """Each line of the raster ends with a frame that was taken while the beam flew back."""
    cube = (case := stem(rng))["intensities"].reshape(12, 12, 32, 32)
    cube = np.concatenate([cube, np.roll(cube[:, 5:6], -1, axis=0)], axis=1)
    return dict(case=case, words=[array(folder, cube), *KNOWN_OPTICS, "--region", "0:12", "0:12"])


def last_frame_lost_case(folder, rng):
    """The stream ends one frame short of the raster."""
    case = stem(rng)
    case |= {key: case[key][:-1] for key in ("intensities", "positions")}
    return dict(
        case=case, words=[array(folder, case["intensities"]), *KNOWN_OPTICS, "--raster", "12", "12"], says=["143"]
    )


def early_start_case(folder, rng):
    """The camera began three frames before the scan."""
    frames = (case := stem(rng))["intensities"]
    name = array(folder, np.concatenate([frames[[0, 0, 0]], frames]))
    return dict(case=case, words=[name, *KNOWN_OPTICS, "--raster", "12", "12", "--frames", "3:147"])


def late_stop_case(folder, rng):
    """The camera took two frames after the stage's log ended."""
    frames = (case := scan(rng))["intensities"]
    np.savetxt(folder / "log.csv", case["positions"], "%d", ",", header="y (px),x (px)", comments="")
    name, probe = array(folder, np.concatenate([frames, frames[-2:]])), array(folder, case["probe"], "probe.npy")
    return dict(case=case, words=[name, "--positions", "log.csv", "--probe", probe, "--frames", "0:144"])


def moved_detector_case(folder, rng):
    """The probe is from an earlier result, for which the detector stood farther away."""
    reconstruct(folder, cxi(folder, scan(rng), "far.cxi"), output="far.npz")
    row, col = 0.7 * (np.indices((32, 32)) - 15.5) / 8
    probe = np.exp(-((row**2 + 1.1 * col**2) ** 2) + 2j * (row**2 + 1.2 * col**2 + 0.15 * col**3))
    case = scan(rng, probe / np.linalg.norm(probe))
    return dict(case=case, words=[cxi(folder, case, distance=0.7 * DISTANCE), "--probe", "far.npz"], says=["resampled"])


def modes_last_case(folder, rng):
    """A probe file lists three modes on its last axis, and two are wanted."""
    case, (row, col) = scan(rng), (np.indices((32, 32)) - 15.5) / 8
    modes = case["probe"] * np.stack([row**0, 0.8 * row, 0.05 * col])
    name = native(folder, case, intensities=rng.poisson(expected_counts(case, modes)))
    return dict(
        case=case, words=[name, "--probe", array(folder, modes.transpose(1, 2, 0), "probe.npy"), "--modes", "2"]
    )


def flat_field_case(folder, rng):
    """The pixels' efficiencies differ by 15%, and the file has them, as CDTools writes them."""
    case, flat = scan(rng), rng.normal(1, 0.15, (32, 32))
    counted = case | dict(intensities=rng.poisson(flat * expected_counts(case, [case["probe"]])))
    return dict(case=case, words=[cxi(folder, counted, qe_mask=flat)], says=["flat"])


def ellipse_case(folder, rng):
    """The frames are odd and oblong, and their axes are sampled differently, so the beam is an ellipse."""
    case = stem(rng, shape=(31, 27), pixel=(3e-11, 4.5e-11), step=(3, 2))
    return dict(case=case, words=[array(folder, case["intensities"].reshape(12, 12, 31, 27)), *MICROSCOPE])


CASES = {name[:-5].replace("_", "-"): case for name, case in list(globals().items()) if name.endswith("_case")}


def reconstruct(folder, *words, output="result.npz"):
    command = [sys.executable, "-m", "ptyjax", "reconstruct", *words, "-q", "-o", output]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


def verdict(folder, case, words, says=(), may_refuse=False):
    done = reconstruct(folder, *words)
    said = (done.stdout + done.stderr).lower()
    unsaid = [word for word in says if word not in said]
    if done.returncode:
        clear = may_refuse and done.returncode == 2 and not unsaid
        return "ok    refused" if clear else f"FAIL  {said.strip().splitlines()[-1]}"
    result = dict(np.load(folder / "result.npz"))
    if not np.isfinite(result["object"]).all():
        return "FAIL  the object is not finite"
    centres = case["positions"] + np.array(case["probe"].shape) // 2
    error = scoring.phase_error(dict(truth=np.angle(case["truth"])[None], true_positions=centres, true_pixel=1), result)
    return f"{'FAIL' if unsaid or not error <= LIMIT else 'ok  '}  error {error:.3f}" + f", and no {unsaid}" * bool(
        unsaid
    )


def run(top, chosen, seed=0):
    """Prints and returns each case's verdict."""
    verdicts = {}
    for name, make in chosen.items():
        (folder := Path(top) / name).mkdir(parents=True, exist_ok=True)
        verdicts[name] = verdict(folder, **make(folder, np.random.default_rng(seed)))
        print(f"{name:16} {verdicts[name]}", flush=True)
    return verdicts


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(CASES):
        sys.exit(f"{__doc__}\nNames: {', '.join(CASES)}")
    verdicts = run(sys.argv[1], {name: CASES[name] for name in sys.argv[2:] or CASES})
    sys.exit(any(text.startswith("FAIL") for text in verdicts.values()))
