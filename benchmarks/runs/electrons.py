"""4D-STEM cubes from abTEM, with the three flags of the microscope, and phaser beside us."""

import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ptyjax as pj
from benchmarks.cases import cache, scoring
from benchmarks.runs.common import PICTURES, arrays, check, command, fourth, run, skip
from ptyjax.data.stack import as_stack
from ptyjax.instruments.stem.pictures import first_pictures

MOST = {"in-focus": 0.044, "low-dose": 0.223, "aberrated": 0.12}
_FOLDER = tempfile.TemporaryDirectory()


def case_and_path(name, seed=0):
    case, path = cache.electron_case(name, seed), Path(_FOLDER.name) / f"{name}-{seed}.npz"
    np.savez(path, **case)  # The file's own keys stand for the three flags.
    return case, path


def error(case, result):
    return scoring.phase_error(case, arrays(result))


def thin():
    for name, most in MOST.items():
        rows = []
        for case, path in map(functools.partial(case_and_path, name), range(5)):
            result = pj.load(path).reconstruct()
            turn = np.degrees(np.angle(np.exp(1j * (result.rotation - case["true_rotation"]))))
            pixel = np.abs(result.pixel_size / case["true_pixel_size"] - 1).max()
            rows.append(
                [error(case, result), abs(turn), 1e10 * abs(result.defocus - case["true_defocus"]), 100 * pixel]
            )
        fourth(name, ("error", "rotation's, in °,", "defocus's, in Å,", "pixel's, in %,"), rows, (most, 1, 10, 1.5))
        told = {key: float(case[f"true_{key}"]) for key in ("rotation", "defocus", "pixel_size")}
        check(
            "and the last error, over that when told the truth",
            rows[-1][0] / error(case, pj.load(path, **told).reconstruct()),
            1.1,
        )


def completion():
    rows = []
    for case, path in map(functools.partial(case_and_path, "in-focus"), range(5)):
        data = pj.load(path)
        found = error(case, data.reconstruct(pj.SubspaceCompletion()))
        phase = first_pictures(as_stack(data.intensities), data.calibration).sideband
        rows.append([found, found / error_on_raster(case, data, phase)])
    fourth("in-focus", ("error of completion", "ratio to single sideband's"), rows, (0.092, 1))


def error_on_raster(case, data, phase):
    return scoring.phase_error(
        case, dict(object=np.exp(1j * phase), probe=np.ones((1, 1)), positions=data.calibration._cells)
    )


def phaser():
    """It is told the true calibration, and has the settings that did best against the truth."""
    if not (python := os.environ.get("PTYJAX_PHASER_PYTHON")):
        return skip("phaser", "set PTYJAX_PHASER_PYTHON to a Python that has it")
    for name in (*MOST, "thick"):
        case, path = case_and_path(name)
        result, spent, _ = [command(path, ["--slices", "8"] * (name == "thick")) for _ in range(2)][1]
        words = [python, "-m", "benchmarks.peers.peer_phaser", path, name]
        lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
        curve = [json.loads(line) for line in lines if line.startswith("{")]
        best = min(curve, key=lambda point: point["error"])
        theirs = (best if name == "thick" else curve[-1])["seconds"]
        check(
            f"`{name}`: our error, over phaser's {best['error']}",
            error(case, result) / best["error"],
            1 if name == "thick" else 0.75,
        )
        check(
            f"and our command's {spent:.1f} s, over its {theirs:.0f} s", spent / theirs, 0.4 if name == "thick" else 0.2
        )


def large(sides=(128, 256)):
    """Cubes on disk, tiled from one whose frames are padded to 128 × 128."""
    tile, times = np.pad(cache.electron_case("in-focus", 0)["datacube"][:32, :32], [(0, 0)] * 2 + [(32, 32)] * 2), []
    for side in sides:
        path = Path(_FOLDER.name) / "large.npy"
        cube = np.lib.format.open_memmap(path, "w+", tile.dtype, (side, side, 128, 128))
        for row in range(side):
            cube[row] = np.tile(tile[row % 32], (side // 32, 1, 1))
        del cube
        result, spent, memory = command(path, "--voltage 80kV --semi-angle 25mrad --step 0.35A".split())
        said, times = f"{side} × {side} frames, with {len(result.history)} passes in {spent:.0f} s", [*times, spent]
        check(f"{said}: memory, in GB", memory / 1e9, 2)
    check("and the time, over that of a quarter of them", times[1] / times[0], 4.4)


def picture():
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    data = pj.load(case_and_path("in-focus")[1])
    first = first_pictures(as_stack(data.intensities), data.calibration)
    images = {"dark field": first.dark, "single sideband": first.sideband}
    for title, solver in (("subspace completion", pj.SubspaceCompletion()), ("the default solver", pj.Auto())):
        result = data.reconstruct(solver)
        images[title] = np.where(result.lit, np.angle(result.object), np.nan)[
            np.ix_(result.lit.any(1), result.lit.any(0))
        ]
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image, "gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(PICTURES / "electrons.jpg", dpi=85)


if __name__ == "__main__":
    run(__doc__, thin, completion, phaser, large, picture)
