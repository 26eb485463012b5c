"""Detectors' and other programs' files, whole and damaged."""

import json
import struct
import sys

import h5py
import numpy as np
import pytest
import scipy.io

import ptyjax as pj
from benchmarks.cases import format_cases, more_format_cases

STEP = dict(step="1nm", pixel_size="1nm", centered=True)


@pytest.fixture
def cube(rng):
    return (format_cases.frames(rng) // 16).reshape(format_cases.CUBE)


@pytest.mark.parametrize("name", format_cases.CASES)
def test_every_case_is_read_rightly(tmp_path, name):
    pytest.importorskip("hdf5plugin")
    pytest.importorskip("imagecodecs")
    format_cases.write(tmp_path / name, format_cases.CASES[name], 1)
    assert format_cases.verdict(tmp_path / name) == "ok"


@pytest.mark.parametrize("name", more_format_cases.CASES)
def test_every_further_case_is_read_rightly(tmp_path, name):
    pytest.importorskip("rsciio")
    more_format_cases.write(tmp_path / name, more_format_cases.CASES[name], 1)
    assert more_format_cases.verdict(tmp_path / name) == "ok"


@pytest.mark.parametrize(("name", "said"), [("scan.tvips", "TVIPS"), ("scan.app5", "Topspin")])
def test_a_format_that_is_not_read_is_named(tmp_path, name, said):
    (tmp_path / name).write_bytes(bytes(999))
    with pytest.raises(pj.InputError, match=f"{said}.*does not read"):
        pj.load(tmp_path / name)


def test_fold_slices_electron_frames_are_transposed(tmp_path, cube):
    frames = cube.reshape(30, 16, 16)
    format_cases.hdf5(tmp_path / "a_para.hdf5", {"ppX": np.arange(30.0), "ppY": np.arange(30.0), "dx": [0.2]})
    format_cases.hdf5(tmp_path / "a_dp.hdf5", {"dp": frames})
    np.testing.assert_array_equal(pj.load(tmp_path / "a_dp.hdf5").intensities, frames.swapaxes(1, 2))


def mrc(path, cube):
    head = bytearray(1024)
    struct.pack_into("<4i20xi48x2i", head, 0, 16, 16, 30, 6, 5, 401, 0)
    head[208:214] = b"MAP DD"
    path.write_bytes(head + cube.astype("<u2").tobytes())


def blockfile(path, cube):
    head = b"IMGBLO" + struct.pack("<HIIIHHHHHddI", 258, 4096, 4126, 0, 16, 0, 5, 6, 0, 1.0, 1.0, 200000)
    records = (
        struct.pack("<HI", 0x55AA, n) + frame.tobytes() for n, frame in enumerate(cube.astype("u1").reshape(30, -1))
    )
    path.write_bytes(head.ljust(4126, b"\0") + b"".join(records))


def gatan(path, cube):
    """Version 3: a tree of tags with big-endian heads and little-endian values."""

    def group(entries):
        entries = entries.items() if isinstance(entries, dict) else [("", entry) for entry in entries]
        return struct.pack(">BBI", 0, 0, len(entries)) + b"".join(tag(*entry) for entry in entries)

    def tag(name, value):
        label = struct.pack(">H", len(name)) + name.encode()
        if isinstance(value, dict | list):
            return b"\x14" + label + group(value)
        if isinstance(value, str | np.ndarray):
            data = value.encode("utf-16-le") if isinstance(value, str) else value.astype("<u2").tobytes()
            return b"\x15" + label + b"%%%%" + struct.pack(">4I", 3, 20, 4, len(data) // 2) + data
        kind, form = (5, "<I") if isinstance(value, int) else (6, "<f")
        return b"\x15" + label + b"%%%%" + struct.pack(">2I", 1, kind) + struct.pack(form, value)

    scales = [dict(Origin=0.0, Scale=s, Units=u) for s, u in [(1 / 16, "1/nm")] * 2 + [(1.0, "nm")] * 2]
    calibrations = dict(Brightness=dict(Origin=0.0, Scale=1.0, Units=""), Dimension=scales)
    data = dict(Calibrations=calibrations, Data=cube, DataType=10, Dimensions=list(cube.shape[::-1]), PixelDepth=2)
    image = dict(ImageData=data, ImageTags={"Microscope Info": {"Voltage": 2e5}}, Name="cube")
    body = group(dict(DocumentObjectList=[], ImageList=[image]))
    path.write_bytes(struct.pack(">3I", 3, len(body) + 4, 1) + body + bytes(8))
    pytest.importorskip("rsciio.digitalmicrograph")


@pytest.mark.parametrize(("write", "name"), [(mrc, "a.mrc"), (blockfile, "a.blo"), (gatan, "a.dm3")])
def test_a_detectors_file_is_read_and_a_cut_one_refused(tmp_path, cube, write, name):
    write(tmp_path / name, cube)
    data = pj.load(tmp_path / name, **({"centered": True} if write is gatan else STEP))
    np.testing.assert_array_equal(data.intensities, cube.reshape(30, 16, 16))
    np.testing.assert_allclose(data.scan.positions, format_cases.POSITIONS / format_cases.STEP, atol=1e-4)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-3000])
    with pytest.raises(pj.InputError, match="cut short"):
        pj.load(tmp_path / name, **STEP)


@pytest.mark.parametrize(
    ("name", "file", "damage"),
    [
        ("empad", "scan_x5_y6.raw", lambda content: content[:-1000]),
        ("merlin", "scan.mib", lambda content: content[:-1000]),
        ("merlin", "scan.mib", lambda content: content.replace(b"0256,0256,U16,   ", b"99999999,9999,U16,", 1)),
    ],
)
def test_raw_frames_that_do_not_add_up_are_refused(tmp_path, name, file, damage):
    format_cases.write(folder := tmp_path / name, format_cases.CASES[name], 0)
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    with pytest.raises(pj.InputError, match="cut short"):
        pj.load(folder / json.loads((folder / "expected.json").read_text())["file"], **STEP)


def test_an_absurd_size_is_refused_unread(tmp_path, cube):
    mrc(path := tmp_path / "a.mrc", cube)
    path.write_bytes(struct.pack("<3i", 2**30, 2**30, 2**30) + path.read_bytes()[12:])
    with pytest.raises(pj.InputError, match="header is wrong"):
        pj.load(path, **STEP)


def test_xml_entities_are_never_expanded(tmp_path):
    (tmp_path / "a.xml").write_text('<?xml version="1.0"?><!DOCTYPE r [<!ENTITY a "b">]><root>&a;</root>')
    with pytest.raises(pj.InputError, match="entities"):
        pj.load(tmp_path / "a.xml")


def test_without_the_extra_the_error_says_how_to_get_it(tmp_path, cube, monkeypatch):
    gatan(tmp_path / "a.dm3", cube)
    monkeypatch.setitem(sys.modules, "rsciio.digitalmicrograph", None)
    with pytest.raises(pj.InputError, match=r"pip install.*formats"):
        pj.load(tmp_path / "a.dm3")


@pytest.mark.parametrize("save", [np.save, lambda path, frame: scipy.io.savemat(f"{path}.mat", {"dp": frame})])
def test_a_folder_with_a_file_for_each_frame(tmp_path, cube, save):
    for n, frame in enumerate(cube.reshape(30, 16, 16)):
        save(tmp_path / f"frame_{n}", frame)
    np.testing.assert_array_equal(pj.load(tmp_path, raster=(6, 5), **STEP).intensities, cube.reshape(30, 16, 16))


def test_prismatic_gives_its_last_depth_and_its_calibration(tmp_path, cube):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for depth in (0, 1):
            node = file.create_group(f"4DSTEM_simulation/data/datacubes/CBED_array_depth000{depth}")
            node["data"] = cube * depth + 0.0
            for n, (side, scale) in enumerate(zip(cube.shape, (0.6, 0.6, 5 / 16, 5 / 16), strict=True), 1):
                node[f"dim{n}"] = scale * np.arange(side)
    data = pj.load(tmp_path / "a.h5", centered=True)
    np.testing.assert_array_equal(data.intensities, cube.reshape(30, 16, 16))
    np.testing.assert_allclose(data.scan.positions, format_cases.POSITIONS, atol=1e-4)
