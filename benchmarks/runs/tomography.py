"""Volumes from simulated series, beside the usual chain, which needs scikit-image."""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scans, tomography_cases
from benchmarks.runs.common import check, python_of, run, seconds, series_seconds
from ptyjax.tomography import projections, series, volume
from ptyjax.tomography.projector import Projector

# The most error, and the most of the usual chain's.
MOST = {"pillar": (0.085, 1), "wedge": (0.22, 1 / 3), "faint": (0.26, 1), "sparse": (0.25, 1 / 3)}
SEEDS = int(os.environ.get("PTYJAX_SEEDS", "5"))


def case(name, seed=0):
    """The scans' files, and the truth."""
    folder = cache.FOLDER / f"{name}{seed}"
    if not folder.with_suffix(".npz").exists():
        tomography_cases.write(tomography_cases.CASES[name](np.random.default_rng(seed)), folder)
    return sorted(folder.glob("*.npz")), np.load(folder.with_suffix(".npz"))


def iradon():
    if not importlib.util.find_spec("skimage"):
        raise scans.Unavailable("pip install scikit-image")
    return importlib.import_module("skimage.transform").iradon


def by_usual_chain(files, folder):
    """Each scan's own image, our alignment, and filtered back-projection."""
    members = [series.member_of(source, source.name) for source in pj.load_series(files)]
    solved = list(series.solve_series(members, pj.Auto(likelihood="poisson"), folder, str)[0].values())
    angles, seen = np.array([one.member.angle for one in solved]), projections.on_canvas(solved)
    images = np.asarray(volume.invert(seen, -seen.phase, angles, str).pose.from_canvas(-seen.phase))
    rows = np.array([iradon()(row.T, -np.degrees(angles)) for row in images.swapaxes(0, 1)])
    return rows * tomography_cases.WAVELENGTH / (2 * np.pi * tomography_cases.PIXEL)


def errors():
    for name, (most, of_usual) in MOST.items():
        found, sound = [], 0
        for seed in reversed(range(SEEDS)):
            files, truth = case(name, seed)
            with tempfile.TemporaryDirectory() as folder:
                result = pj.tomography(pj.load_series(files), folder=folder)
                usual = None if seed else by_usual_chain(files, Path(folder))
            found.append(tomography_cases.score(result.delta, result.voxel_size, truth))
            sound += not result.status
        check(
            f"`{name}`: all but the worst fifth of {np.round(found, 3)}",
            np.quantile(found, 0.8, method="inverted_cdf"),
            most,
        )
        check("and the share that is OK", sound / SEEDS, least=0.8)
        theirs = tomography_cases.score(usual, tomography_cases.PIXEL, truth)
        check(f"and on seed 0, over the usual chain's {theirs:.3f}", found[-1] / theirs, of_usual)


def back_projection():
    for side in (128, 512):
        angles = np.linspace(0, np.pi, side, endpoint=False)
        images = np.random.default_rng(0).random((side, 16, side), np.float32)
        projector = Projector(angles, side)
        ours = seconds(lambda: projector.back_project(images)) / 16  # noqa: B023
        theirs = seconds(lambda: iradon()(images[:, 0].T, np.degrees(angles), filter_name=None), 1)  # noqa: B023
        check(
            f"A row of {side} pixels from as many angles: iradon's time, over our {1e3 * ours:.1f} ms",
            theirs / ours,
            least=2,
        )


def beside_the_release():
    files = case("pillar")[0]
    release = python_of("PTYJAX_RELEASE_PYTHON", "the release 52a156e")
    times = [series_seconds(sys.executable, "tomography", files, 12), series_seconds(release, "reconstruct", files, 12)]
    check(f"All of `pillar`, over the release's {times[1]:.0f} s for its scans alone", times[0] / times[1], 0.7)


if __name__ == "__main__":
    run(__doc__, errors, back_projection, beside_the_release)
