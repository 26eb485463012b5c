"""An output never replaces what it did not make, and a series skips only what is current."""

import json
import os
import shutil
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import tifffile
import writers as w
from PIL import Image

import ptyjax as pj
from ptyjax.cli.main import main
from ptyjax.io.writing.marks import Kind, mark_of

RELEASED = Path(__file__).parent / "released"
KNOWN = "--probe probe.npy --fixed-probe -q"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("probe.npy", w.PROBE)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def run(words):
    return main(words.split())


def series(capsys, words):
    """Each scan's line of JSON."""
    capsys.readouterr()
    assert run(f"reconstruct {words} --json") == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def outcome(capsys, words):
    (line,) = series(capsys, words)
    return line["outcome"]


def linked_cxi(name, part):
    w.cxi(name)
    w.hdf5(part, {"frames": w.FRAMES})
    with h5py.File(name, "r+") as file:
        del file[f"{w.DETECTOR}/data"]
        file[f"{w.DETECTOR}/data"] = h5py.ExternalLink(Path(part).name, "/frames")


def test_made_up_names_give_way_to_raw_frames_and_other_files(capsys):
    Path("d").mkdir()
    linked_cxi("d/scan7.cxi", "d/scan7.h5")
    tifffile.imwrite("d/scan7.tif", w.FRAMES)
    matplotlib.image.imsave("d/scan7.png", np.eye(600))
    Path("d/scan7-2.checkpoint.h5").write_text("notes")
    before = contents()
    assert outcome(capsys, f"d/scan7.cxi -o d/ --export tif {KNOWN}") == "done"
    assert before.items() <= contents().items()
    assert {path.name for path in set(contents()) - set(before)} == {"scan7-2.h5", "scan7-2.png", "scan7-2.tif"}
    assert outcome(capsys, f"d/scan7.cxi -o d/ --export tif {KNOWN}") == "skipped"


def write_eiger():
    w.hdf5("e_data_000001.h5", {"entry/data/data": w.FRAMES})
    w.hdf5("e_master.h5", {"entry/data/data_000001": h5py.ExternalLink("e_data_000001.h5", "/entry/data/data")})
    return "e_master.h5 --step 2px --raster 6 5"


def write_arina():
    words = write_eiger()
    with h5py.File("e_master.h5", "r+") as master, h5py.File("e.h5", "w") as raster:
        master["entry/instrument/detector/description"] = "Dectris ARINA"
        raster.create_group("STEM Metadata").attrs.update(NumPixelsY=6, NumPixelsX=5)
    return words


def write_frames():
    """Matplotlib signs these as it does a release's pictures."""
    Path("frames").mkdir()
    for number in range(30):
        matplotlib.image.imsave(f"frames/{number}.png", np.eye(500))
    return "frames --led-grid 6 5 --led-pitch 4mm --led-height 8cm --na 0.1 --magnification 4 " + LED_CAMERA


LED_CAMERA = "--detector-pixel 6um --wavelength 530nm"


def write_two():
    w.native("a.npz")
    w.native("b.npz")
    return "a.npz"


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (write_eiger, "reconstruct {} -o e_data_000001.h5"),
        (write_arina, "reconstruct {} -o e.h5"),
        (write_frames, "info {} -o frames/3.png"),
        (write_two, "reconstruct -o b.npz {}"),
        (write_two, "info {} -o b.npz"),
        (write_two, "compare {} -o b.npz"),
        (write_two, "demo -o {}"),
        (write_two, "simulate -o {}"),
        (write_two, "design -o probe.npy"),
        (write_two, "reconstruct {} -o r.h5 --export other.cxi --pixel-size 10nm --energy 8keV"),
    ],
)
def test_a_given_name_that_would_destroy_something_is_refused(write, words, capsys):
    w.cxi("other.cxi")
    words, before = words.format(write()), contents()
    assert run(words) == 2
    assert "overwrit" in capsys.readouterr().err
    assert contents() == before


def test_a_given_name_replaces_an_earlier_output_of_its_kind_unless_that_is_read_only(capsys):
    w.cxi("one.cxi")
    w.cxi("two.cxi")
    shutil.copy(RELEASED / "blind.h5", "r.h5")
    os.chmod("r.h5", 0o644)
    pj.plot(pj.load_result("r.h5")).savefig("r.png")
    for scan in ("one.cxi", "two.cxi"):
        assert run(f"reconstruct {scan} -o r.h5 --export r.tif --export r.cxi {KNOWN}") == 0
        assert run(f"info {scan} -o info.png") == 0
        assert {mark_of(Path(name)).scan for name in ("r.h5", "r.png", "r.tif", "r.cxi")} == {os.path.realpath(scan)}
    assert not list(Path().glob("*-2*")) and not list(Path().glob("*preview*"))
    assert run("simulate -o s.npz --shape 16") == run("simulate -o s.npz --shape 20") == 0
    assert run("info one.cxi -o r.png") == run(f"reconstruct r.cxi -o x.h5 --export r.cxi {KNOWN}") == 2
    os.chmod("r.h5", 0o444)
    assert run(f"reconstruct one.cxi -o r.h5 {KNOWN}") == 2
    assert "read-only" in capsys.readouterr().err


def test_python_has_the_same_rule():
    w.cxi("scan.cxi")
    w.native("other.npz")
    tifffile.imwrite("frames.tif", w.FRAMES)
    data = pj.load("scan.cxi", probe="probe.npy")
    result = data.reconstruct(pj.Auto(fixed_probe=True))
    for _ in range(2):
        pj.save_result(result, "r.h5")
        pj.export(result, "r.tif")
    later, before = pj.load("scan.cxi", probe="r.h5").reconstruct(pj.Auto(fixed_probe=True)), contents()
    for write, *arguments in [
        (pj.save_result, result, "other.npz"),
        (pj.save_result, later, "r.h5"),
        (pj.export, result, "frames.tif"),
        (pj.export, result, "scan.cxi", data),
    ]:
        with pytest.raises(pj.InputError, match="overwrit"):
            write(*arguments)
    assert contents() == before


def test_a_fit_in_progress_leaves_the_earlier_picture_alone(monkeypatch):
    w.cxi("scan.cxi")
    assert run(f"reconstruct scan.cxi -o r.h5 {KNOWN}") == 0
    earlier, seen = Path("r.png").read_bytes(), []
    reconstruct = pj.reconstruct

    def watched(*arguments, progress, **options):
        result = reconstruct(*arguments, progress=progress, **options)
        seen.append((Path("r.png").read_bytes(), mark_of(Path("r.preview.png")).kind))
        return result

    monkeypatch.setattr("ptyjax.io.dataset.reconstruct", watched)
    monkeypatch.setattr("ptyjax.cli.progress._FIRST_PREVIEW", 0)
    assert run(f"reconstruct scan.cxi -o r.h5 {KNOWN}") == 0
    assert seen == [(earlier, Kind.PREVIEW)] and not Path("r.preview.png").exists()


@pytest.mark.parametrize("age", [-1000, 1000])
def test_another_days_scan_of_the_same_name_gets_a_result_of_its_own(capsys, age):
    for day in ("mon", "tue"):
        Path(day).mkdir()
        w.cxi(f"{day}/scan.cxi")
    os.utime("tue/scan.cxi", (os.stat("mon/scan.cxi").st_mtime + age,) * 2)
    assert outcome(capsys, f"mon/scan.cxi -o out/ {KNOWN}") == "done"
    before = contents()
    (line,) = series(capsys, f"tue/scan.cxi -o out/ {KNOWN}")
    assert (line["outcome"], line["result"]) == ("done", "out/scan-2.h5") and before.items() <= contents().items()
    assert [outcome(capsys, f"{day}/scan.cxi -o out/ {KNOWN}") for day in ("mon", "tue")] == ["skipped"] * 2


@pytest.mark.parametrize("name", ["places.csv", "mask.npy", "dark.npy", "probe.npy", "part.h5"])
def test_a_change_of_any_input_is_noticed_even_if_its_time_is_kept(capsys, name):
    def write(changed):
        np.savetxt("places.csv", w.POSITIONS + changed, "%3d", ",", header="y (px),x (px)", comments="")
        np.save("mask.npy", np.arange(256).reshape(16, 16) == changed)
        np.save("dark.npy", np.full((16, 16), 1e-3 * changed))
        np.save("probe.npy", w.PROBE * (1 + changed))
        w.hdf5("part.h5", {"frames": w.FRAMES + changed})

    linked_cxi("scan.cxi", "part.h5")
    write(1)
    other = Path(name).read_bytes()
    write(0)
    words = f"scan.cxi -o out/ --positions places.csv --mask mask.npy --dark dark.npy {KNOWN}"
    assert [outcome(capsys, words) for _ in range(2)] == ["done", "skipped"]
    times = os.stat(name)
    Path(name).write_bytes(other)
    os.utime(name, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert outcome(capsys, words) == "done" and sorted(os.listdir("out")) == ["scan.h5", "scan.png"]


def test_a_dropped_flag_fits_again_and_an_added_export_does_not(capsys):
    w.cxi("scan.cxi")
    words = f"scan.cxi -o out/ {KNOWN}"
    assert [outcome(capsys, f"{words} {flag}") for flag in ("--centered", "", "")] == ["done", "done", "skipped"]
    Path("out/scan.png").unlink()
    assert outcome(capsys, f"{words} --export tif --export cxi") == "skipped"
    assert sorted(os.listdir("out")) == ["scan.cxi", "scan.h5", "scan.png", "scan.tif"]

    def is_exported():
        amplitude = tifffile.imread("out/scan.tif")[0]
        return np.array_equal(amplitude, abs(np.asarray(pj.load_result("out/scan.h5").object)))

    outdated = Path("out/scan.tif").read_bytes()
    assert outcome(capsys, f"{words} --background") == "done" and is_exported()
    Path("out/scan.tif").write_bytes(outdated)  # As if the run had been killed before its exports.
    assert not is_exported()
    assert outcome(capsys, f"{words} --background") == "skipped" and is_exported()


def test_a_series_resumes_only_a_checkpoint_that_still_fits(capsys, monkeypatch):
    w.cxi("scan.cxi")
    words = f"scan.cxi -o out/ {KNOWN} --checkpoint-every 0"

    def resumes_after(change):
        with monkeypatch.context() as patch:
            patch.setattr("ptyjax.cli.solving.is_finite", lambda _: False)
            assert run(f"reconstruct {words}") == 1
        change()
        (line,) = series(capsys, words)
        assert sorted(os.listdir("out")) == ["scan.h5", "scan.png"]
        Path("out/scan.h5").unlink()
        return "resumed" in line["summary"]

    assert resumes_after(lambda: None)
    assert not resumes_after(lambda: w.cxi("scan.cxi", **{f"{w.DETECTOR}/data": w.FRAMES + 1}))


def test_a_releases_result_is_replaced_only_by_that_of_its_own_scan(capsys):
    Path("out").mkdir()
    shutil.copy(RELEASED / "scan.npz", "blind.npz")
    shutil.copy(RELEASED / "logged.npy", ".")
    Path("out/blind.h5").write_bytes((RELEASED / "blind.h5").read_bytes())
    words = "blind.npz -o out/ --fixed-probe -q"
    assert series(capsys, f"{words} --frames 0:110")[0]["result"] == "out/blind-2.h5"
    Path("out/blind-2.h5").unlink()
    assert series(capsys, f"{words} --positions logged.npy --position-unit px")[0]["result"] == "out/blind.h5"


def test_odd_and_long_names_lose_nothing(capsys):
    names = [os.fsdecode(b"caf\xe9.cxi"), "n" * 245 + ".cxi"]
    for name in names:
        w.cxi(name)
    for expected in ("done", "skipped"):
        lines = series(capsys, f"{' '.join(names)} -o out/ --export tif --checkpoint-every 0 {KNOWN}")
        assert [line["outcome"] for line in lines] == [expected] * 2
    assert all(pj.load_result(line["result"]).residual < 0.5 for line in lines)
    with Image.open(Path(lines[0]["result"]).with_suffix(".png")) as picture:
        assert picture.width > 1000
