"""What the releases wrote still opens and resumes, and what they accepted is still accepted. See released/."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference as ref
from released import interface
from scipy import ndimage

import ptyjax as pj
from ptyjax.cli.main import main

RELEASED = Path(__file__).parent / "released"
RECORDED = json.loads((RELEASED / "interface.json").read_text())
FILES = ["paper.npz", "blind.h5", "strong.checkpoint.npz", "blind.checkpoint.h5", "second/effects.checkpoint.h5"]
FILES += ["third/effects.npz"]
BLIND = "--positions logged.npy --position-unit px --pixel-size 10nm "
BLIND += "--modes 2 --refine-positions --background --frame-scale"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def stored(name):
    """A file's entries, read without ptyjax."""
    with np.load(name) if name.endswith(".npz") else h5py.File(name) as file:
        values = {key: file[key][()] for key in file if key != "entry"}
    return {key: value.decode() if isinstance(value, bytes) else value for key, value in values.items()}


@pytest.mark.parametrize("name", FILES)
def test_a_result_comes_back_whole(name):
    entries, result = stored(name), pj.load_result(name)
    for key in set(RECORDED["Result"]["attributes"]) - {"choices", "message"}:
        if key in entries:
            np.testing.assert_array_equal(getattr(result, key), entries[key], key, strict=key != "solver")
        else:
            assert getattr(result, key) is None, key
    assert list(result.choices) == json.loads(entries["choices"])


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize("name", FILES)
def test_a_result_survives_saving(name, suffix):
    before = stored(name)
    rings = {key.removeprefix("resolution_"): value for key, value in before.items() if key.startswith("resolution_")}
    resolution = pj.Resolution(**rings) if rings else None
    pj.save_result(pj.load_result(name), f"again{suffix}", json.loads(before["settings"]), resolution=resolution)
    after = stored(f"again{suffix}")
    assert set(before) <= set(after)
    for key in set(before) - {"ptyjax_version", "format_version", "message", "units", "phase"}:
        np.testing.assert_array_equal(after[key], before[key], key)
    # A thick specimen's phase is summed over its slices, which counts its turns anew.
    turns = np.round((after["phase"] - before["phase"]) / (2 * np.pi)) if "slices" in before else 0
    np.testing.assert_allclose(after["phase"] - 2 * np.pi * turns, before["phase"], atol=1e-3)
    assert json.loads(before["units"]).items() <= json.loads(after["units"]).items()


@pytest.mark.parametrize("name", ["blind.h5", "second/effects.checkpoint.h5", "third/effects.npz"])
def test_a_results_model_gives_its_residual(name):
    result, counts = pj.load_result(name), stored("scan.npz")["intensities"]
    residual = np.linalg.norm(np.sqrt(result.model.frames()) - np.sqrt(counts)) / np.sqrt(counts.sum())
    assert residual == pytest.approx(float(result.residual), rel=0.02)


def errors(name):
    """The object's error up to a factor, a phase ramp and a shift, and the positions' RMS error up to a shift."""
    result, scan = stored(name), stored("scan.npz")
    moved = result["positions"] - scan["positions"]
    x, lit = result["object"], result["lit"]
    grid = np.indices(x.shape)
    truth = ndimage.map_coordinates(scan["truth"], grid - moved.mean(axis=0)[:, None, None], mode="nearest")
    for axis in (0, 1):
        ratio = lit * x * truth.conj()
        x = x * np.exp(-1j * np.angle(np.vdot(ratio, np.roll(ratio, -4, axis))) / 4 * grid[axis])
    return ref.error(x * np.linalg.norm(truth[lit]) / np.linalg.norm(x[lit]), truth, lit), moved.std(axis=0).max()


def finish(output, flags, status=pj.Status.OK):
    assert main(f"reconstruct scan.npz -o {output} -q {flags}".split()) == 0
    result = stored(output)
    assert result["status"] == status
    return result


def test_resume_finishes_a_checkpoint_from_the_short_lags(capsys):
    truth, before = stored("scan.npz")["truth"], stored("strong.checkpoint.npz")
    result = finish("strong.npz", "--fixed-probe --resume")
    assert "from strong.checkpoint.npz" in capsys.readouterr().out
    assert not Path("strong.checkpoint.npz").exists()
    assert ref.error(result["object"], truth, result["lit"]) < 0.02 < ref.error(before["object"], truth, result["lit"])


@pytest.mark.parametrize(("flag", "source"), [("--resume", "blind.checkpoint.h5"), ("--start blind.h5", "blind.h5")])
def test_a_blind_fit_goes_on(flag, source):
    before, unbroken = stored(source), stored("blind.h5")
    output = "blind.h5" if flag == "--resume" else "further.h5"
    result = finish(output, f"{BLIND} {flag}")
    assert result["history"][0] < 2 * before["residual"] < unbroken["history"][0], "it began anew"
    # The release lowered this very residual. A Poisson likelihood leaves more of it, and a better object.
    assert result["residual"] < 1.08 * unbroken["residual"] < stored(str(RELEASED / "blind.checkpoint.h5"))["residual"]
    assert len(result["probe"]) == 2
    assert {"background", "frame_scale", "pixel_size"} <= set(result)
    object_error, position_error = errors(output)
    assert object_error < 0.03
    assert position_error < 0.08


def test_load_still_takes_a_keyword_for_each_flag():
    flags = [name.removeprefix("ptyjax info --") for name in RECORDED if name.startswith("ptyjax info --")]
    options = [flag.replace("-", "_") for flag in flags if flag not in ("help", "output") and flag[:3] != "no-"]
    assert "pixel_size" in options
    np.testing.assert_array_equal(pj.load("scan.npz", **dict.fromkeys(options)).probe, stored("scan.npz")["probe"])


def test_progress_still_tells_the_same():
    def listen(now):
        assert isinstance(now.stage, str)
        assert now.passes >= 1
        assert now.residual > 0
        assert int(now.snapshot().status) & pj.Status.UNFINISHED
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.load("scan.npz").reconstruct(pj.Auto(fixed_probe=True), progress=listen)


def test_the_second_releases_checkpoint_resumes_and_its_experiment_opens():
    flags = "--positions logged.npy --position-unit px --pixel-size 10nm --wavelength 1A --modes 2 --refine-positions"
    before = stored("second/effects.checkpoint.h5")
    flags += " --blur --varying-probe --no-motion --slices 2 --resume"
    result = finish("second/effects.h5", flags, pj.Status.UNDERSAMPLED)  # As that release's own run ends.
    assert result["history"][0] < 1.5 * before["residual"] and result["noise_ratio"] < 1.1
    assert {key for key in before if key.startswith("effect.")} <= set(result) and len(result["slices"]) == 2
    assert main("simulate second/experiment.json -o again.npz".split()) == 0
    assert stored("again.npz")["intensities"].shape[1:] == (16, 16)


@pytest.mark.parametrize("name", ["interface.json", "second/interface.json", "third/interface.json"])
def test_the_names_and_flags_are_still_accepted(name):
    now, recorded = interface.names() | interface.flags(), json.loads((RELEASED / name).read_text())
    assert not set(recorded) - set(now)
    for name, old in recorded.items():
        new = now[name]
        if ".on_" in name:  # Users write these, and the library calls them by position.
            assert len(new["positional"]) == len(old["positional"]), name
            continue
        for part in {"keywords", "attributes", "values"} & set(old):
            assert set(old[part]) <= set(new[part]), name
        if "required" in old:
            assert set(new["required"]) <= set(old["required"]), name
        if "positional" in old:
            assert new["positional"][: len(old["positional"])] == old["positional"], name
        if "nargs" in old:
            assert new["nargs"] == old["nargs"] or (old["nargs"] is None and new["nargs"] == "?"), name
            assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), name
