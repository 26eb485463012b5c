import contextlib
import functools
import zipfile

import jax
import numpy as np
import pytest
import reference as ref
import writers as w

import ptyjax as pj
from ptyjax.data.stack import sample_of
from ptyjax.io.containers.table import parse_table
from ptyjax.io.preparing.frames import FrameSource
from ptyjax.solvers.problem import pose

FIXED = pj.Auto(fixed_probe=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.dat"  # The name says nothing of the format.


def solve(data):
    return pj.reconstruct(data.intensities, w.PROBE, FIXED, scan=data.scan)


@functools.cache
def clean():
    return pj.reconstruct(w.FRAMES, w.PROBE, FIXED, scan=pj.Scan(w.POSITIONS, centered=True))


@pytest.mark.parametrize("write", [*w.FILES, w.tiff_folder], ids=lambda write: write.__name__)
def test_every_format_gives_the_same_object(path, write):
    data = pj.load(path, **write(path))
    np.testing.assert_array_equal(data.scan.positions, w.POSITIONS)
    assert data.scan.mask is None
    assert data.scan.pixel_size is None or np.allclose(data.scan.pixel_size / w.PIXEL, 1, rtol=1e-6)
    assert np.array_equal(data.probe, w.PROBE) if write in w.WITH_PROBE else data.probe is None
    assert ref.error(solve(data).object, clean().object) < 1e-4
    assert ref.error(clean().object, w.OBJECT, np.asarray(clean().lit)) < 0.05


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [
        ("<i2", -1),
        (">i4", -2),
        ("<u2", 65535),
        (">u4", 2**32 - 1),
        ("<i8", 2**32 - 1),
        (">f8", np.nan),
        ("<f4", np.inf),
    ],
)
def test_dead_pixels_are_masked_whatever_marks_them(path, dtype, mark):
    frames, dead = w.FRAMES.astype(dtype), np.zeros((16, 16), bool)
    dead[3], dead[9, 8] = True, True
    frames[:, dead] = mark
    data = pj.load(path, **w.native(path, frames))
    np.testing.assert_array_equal(data.scan.mask, dead)
    np.testing.assert_array_equal(data.intensities[:, ~dead], w.FRAMES[:, ~dead])


def test_stray_marks_and_empty_frames_cost_only_their_information(path):
    frames = w.FRAMES.astype("int16")
    frames[4, 8, 8], frames[7, 2:9, 7], frames[12] = -1, 32767, 0
    result = solve(pj.load(path, **w.native(path, frames)))
    assert result.status == 0
    assert result.frame_scale[12] == 0
    assert ref.error(result.object, clean().object, np.asarray(result.lit)) < 0.01


def test_read_noise_is_kept(path, rng):
    for deviation in (0.4, 5):
        frames = (w.FRAMES + deviation * rng.normal(size=w.FRAMES.shape)).round().astype("int32")
        np.testing.assert_array_equal(pj.load(path, **w.native(path, frames)).intensities, frames)


@pytest.mark.parametrize("seed", range(8))
def test_random_layouts_read_back(path, seed):
    rng = np.random.default_rng(seed)
    shape, centered = tuple(rng.integers(5, 12, 2)), bool(seed % 2)
    probe, positions = np.outer(*map(ref.gaussian, shape)), rng.uniform(0, 9, (7, 2))
    frames = ref.frames(np.exp(0.1 * ref.white(rng, (22, 22))), probe, positions, shape)
    stored = np.fft.fftshift(frames, (1, 2)) if centered else frames
    w.npz(path, intensities=stored.astype(rng.choice([">f4", "<f8"])), positions=positions + 1e7)
    data = pj.load(path, frames="1::2")
    assert data.scan.centered == centered
    np.testing.assert_allclose(data.intensities, stored[1::2], rtol=1e-6)
    np.testing.assert_allclose(data.scan.positions + data.scan.origin - 1e7, positions[1::2], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "coarsening"), [(dict(crop=24), 4 / 3), (dict(bin=2), 1), (dict(crop=24, bin=2), 4 / 3)]
)
def test_crop_and_bin_take_the_probe_and_the_pixel_along(path, options, coarsening):
    row, column = (np.indices((32, 32)) - 16) / 2
    probe = np.exp(-(row**2 + column**2) / 2 + 0.8j * row)
    frames = np.fft.fftshift(ref.frames(np.ones((50, 50)), probe, w.POSITIONS, (32, 32)), (1, 2))
    data = pj.load(path, pixel_size="10nm", **options, **w.native(path, frames, probe=probe))
    np.testing.assert_allclose(data.scan.pixel_size, 1e-8 * coarsening, rtol=1e-6)
    np.testing.assert_allclose(np.ptp(data.scan.positions, axis=0), np.ptp(w.POSITIONS, axis=0) / coarsening)
    model = np.fft.fftshift(abs(np.fft.fft2(data.probe[0], norm="ortho")) ** 2)
    assert np.linalg.norm(model - data.intensities[0]) < 0.07 * np.linalg.norm(model)


def test_the_orientation_is_found(path):
    w.native(path, w.FRAMES[:, ::-1].transpose(0, 2, 1), probe=w.PROBE)
    data = pj.load(path, orientation="auto")
    np.testing.assert_array_equal(data.intensities, w.FRAMES)
    assert data.notes[-1].startswith("orientation 6 fits best")


def test_a_rotated_raster(path):
    w.npy(path)
    scan = pj.load(path, step="2px", rotation="-30deg").scan
    np.testing.assert_allclose((scan.positions - scan.positions[0])[[5, 1]], [[3**0.5, -1], [1, 3**0.5]])


@pytest.mark.parametrize(
    "content",
    [
        b"y,x\n1.5,2\n-3,4e1\n",
        "\ufeffScan 12, run 3\r\n\r\nX_um;Y_um\r\n2;1,5\r\n;\r\n40;\u22123\r\n".encode(),
        "# ROW\tCOLUMN\n1.5\t2\n-3\t40\n".encode("utf-16"),
        b'"id","pos x [nm]","pos y [nm]"\n"a","2","1,5"\n"b","40","-3"\n',
        b"n,x,y\n,mm,mm\n0,2,1.5\n1,40,-3\n",
        b"n,x,y\n0,2,1.5\n1,40,-3\n\nTOTAL:,42,-1.5\nMean,21,-0.75\n",
        b"y;x\n1,5;2\n-3;40\n-1,5;42;Summe\n",
        b"y,x\n1.5,2\n-3,40\nTotal,42\n",
        b"mode,y,x\nsum,1.5,2\nsum,-3,40\n",
        b"n,x,y\n,-,-\na,2,1.5\nb,40,-3\n",
        b"  1.5   2\n -3.0  40\n\n",
        b"1,5 2\n-3 40,0\n",
        b"StageX (um),StageY (um)\n2,1.5\n40,-3\n",
        b"motorX[um] motorY[um]\n2 1.5\n40 -3\n",
        b"ssx,ssy\n2,1.5\n40,-3\nEnd of scan\n",
        b"x (nm),y (um)\n2000,1.5\n40000,-3\n",
        b"point, x set (um), x measured (um), y set (um), y measured (um)\n0,0,2,0,1.5\n1,9,40,9,-3\n",
        b'"x\n(um)","y\n(um)",note\n2,1.5,"a\nb"\n40,-3,\n',
        b"Scan,12,3\nx,y\n---,---\n2,1.5\nx,y\n40,-3\n",
    ],
)
def test_tables_as_people_save_them(content):
    np.testing.assert_array_equal(parse_table(content).positions, [[1.5, 2], [-3, 40]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"1.203,416\t-1,193\n2,500\t0,100\n", [[1203.416, -1.193], [2.5, 0.1]]),
        (b'y,x\n"1,203.4",5\n"-1,193",0.5\n', [[1203.4, 5], [-1193, 0.5]]),
        ("y;x\n1\u202f203,4;1'000\n".encode(), [[1203.4, 1000]]),
        (b"y\tx\n0\t900\n1,800\t2,700\n3,600\t0\n", [[0, 900], [1800, 2700], [3600, 0]]),
        (b"y,x\n,2\nNaN,n/a\n3,4\n", [[np.nan, 2], [np.nan, np.nan], [3, 4]]),
        (b"nan,2\n3,4\n5,6\n", [[np.nan, 2], [3, 4], [5, 6]]),
    ],
)
def test_thousands_and_missing_values(content, expected):
    np.testing.assert_array_equal(parse_table(content).positions, expected)


@pytest.mark.parametrize("row", [",", "NaN,3", "#N/A,#N/A"])
def test_a_frame_without_a_position_is_left_out(path, tmp_path, row):
    w.npy(path)
    rows = [row if n == 4 else f"{x},{y}" for n, (y, x) in enumerate(w.POSITIONS)]
    (tmp_path / "log.csv").write_text("\n".join(["a,b", *rows]))
    data = pj.load(path, positions=tmp_path / "log.csv", position_columns=("b", 1), position_unit="px")
    np.testing.assert_array_equal(data.scan.positions, np.delete(w.POSITIONS, 4, axis=0))
    np.testing.assert_array_equal(data.intensities, np.delete(w.FRAMES, 4, axis=0))
    assert "the file's frame(s) 4 have no position, and were left out" in data.notes


def test_arrays_serve_as_files_do(path):
    w.npy(path)
    dark, mask = np.ones(w.FRAMES.shape[1:]), np.eye(*w.FRAMES.shape[1:], dtype=bool)
    data = pj.load(path, positions=w.POSITIONS.tolist(), mask=mask, dark=dark, flat=dark, probe=1j * dark)
    np.testing.assert_array_equal(data.intensities, np.where(mask, np.nan, w.FRAMES - 1.0))
    np.testing.assert_array_equal(data.probe, 1j * dark)
    with pytest.raises(pj.InputError, match="'mask' must be an array of numbers"):
        pj.load(path, positions=w.POSITIONS, mask={"a": 1})


@pytest.mark.parametrize("unit", [None, "px"])
def test_positions_that_span_nothing_are_refused(path, unit):
    w.npy(path)
    with pytest.raises(pj.InputError, match="span only.*--position-unit"):
        pj.load(path, positions=1e-8 * w.POSITIONS, position_unit=unit)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1,5,2,5\n3,5,4,5\n", "4 columns"),
        (b"x,y\n1,2\n3,oops\n", "line 3"),
        (b"id,x,y\na,1.2.3,2\nb,3,4\n", "line 2: expected a number in column 2"),
        (b"1x,2\n3,4\n5,6\n", "line 1: expected a number in column 1"),
        (b"x 1,y 1,x 2,y 2\n1,2,3,4\n", "--position-columns"),
        (b"x;y\n1,5;2.5\n", "one of the two"),
        (b"x;y\n1,234;5\n", "decimals or thousands"),
        (b"x (um),y (px)\n1,2\n", "one unit"),
        (b"x (in),y (in)\n1,2\n", "unknown unit"),
        (b"n,x,y\n0,2,\n1,3,\n", "one x and one y"),
        (b"nothing here", "no row"),
    ],
)
def test_doubtful_tables_are_refused(content, cause):
    with pytest.raises(pj.InputError, match=cause):
        parse_table(content)


def bomb(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("frames.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, dict(shape=(10**5, 10**5, 64, 64), descr="<f4", fortran_order=False)
        )


@pytest.mark.parametrize(
    ("write", "options", "cause"),
    [
        (w.npy, {}, "--positions FILE, or a raster's --step"),
        (w.npy, dict(step="1um", energy="8keV"), "--distance and --detector-pixel"),
        (w.npy, dict(step="1m", **w.GEOMETRY), "right unit"),
        (w.npy, dict(step="0.3mm", **w.GEOMETRY), "far apart"),
        (w.npy, dict(step="1pm", **w.GEOMETRY), "span only"),
        (w.npy, dict(step="2px", semi_angle="1mrad"), "--voltage"),
        (w.tiff_stack, dict(step="2px"), "--raster"),
        (w.tiff_stack, dict(step="2px", raster=(4, 4)), "has 30 frames"),
        (w.any_hdf5, {}, "name one with --data"),
        (w.matlab, w.GEOMETRY, "--position-unit"),
        (w.native, dict(energy="8"), "--energy needs a number and a unit"),
        (w.native, dict(crop=99), "--crop 99"),
        (w.native, dict(near_field=True), "near field needs --energy"),
        (lambda path: w.native(path, 0 * w.FRAMES), {}, "all dark"),
        (lambda path: w.native(path, mask=np.arange(256).reshape(16, 16) > 3), {}, "true on the bad pixels"),
        (lambda path: w.native(path, probe=np.array([{}])), {}, "pickled"),
        (bomb, dict(step="1px"), "more than"),
    ],
)
def test_refusals_name_the_cause_or_the_flag(path, write, options, cause):
    write(path)
    with pytest.raises(pj.InputError, match=cause):
        pj.load(path, **options)


@pytest.mark.parametrize("write", w.FILES, ids=lambda write: write.__name__)
def test_damaged_files_are_read_or_refused(path, rng, write):
    options = write(path)
    whole, expected = path.read_bytes(), pj.load(path, **options).intensities
    for length in rng.integers(0, len(whole), 6):
        path.write_bytes(whole[:length])
        with contextlib.suppress(pj.InputError):
            np.testing.assert_array_equal(pj.load(path, **options).intensities, expected)
    for _ in range(25):
        damaged = np.frombuffer(whole, "u1").copy()
        damaged[rng.integers(0, rng.choice([300, len(whole)]), 3)] = rng.integers(0, 256, 3)
        path.write_bytes(damaged.tobytes())
        with contextlib.suppress(pj.InputError):
            data = pj.load(path, **options)
            assert len(data.intensities) == len(data.scan.positions)


def test_frames_are_read_in_the_precision_that_jax_has(path):
    w.native(path)
    with jax.enable_x64():
        assert pj.load(path).intensities.dtype == np.float64
    assert pj.load(path).intensities.dtype == np.float32


@pytest.mark.parametrize(("options", "reads"), [({}, [64]), (dict(orientation=5), [64]), (dict(crop=8), [16, 64])])
def test_the_sample_of_a_streamed_scan_is_read_once(path, rng, monkeypatch, options, reads):
    w.native(path, rng.integers(1, 99, (200, 16, 16)), positions=rng.integers(0, 9, (200, 2)))
    whole, asked, chunks = pj.load(path, **options).intensities, [], FrameSource.chunks
    monkeypatch.setattr("ptyjax.io.load.room_for_frames", lambda: 0)
    monkeypatch.setattr("ptyjax.data.stack._SAMPLE_PIXELS", 16 * 256 if "crop" in options else 64 * 256)
    monkeypatch.setattr(FrameSource, "chunks", lambda *given: asked.append(len(given[1])) or chunks(*given))
    data = pj.load(path, **options)
    sample = sample_of(data.intensities.shape)
    data.intensities[sample][:] = 0  # What a caller does to its copy stays there.
    np.testing.assert_array_equal(pose(data.intensities, None, data.scan).frames, whole[sample])
    assert asked == reads
    np.testing.assert_array_equal(data.intensities[:], whole)


def test_only_the_first_process_reads_a_whole_npz_for_its_checksum(path, monkeypatch):
    w.native(path)
    content = bytearray(path.read_bytes())
    content[content.index(w.FRAMES.tobytes()) + w.FRAMES.nbytes - 2] ^= 1
    path.write_bytes(content)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(pj.InputError, match="damaged.*CRC"):
        pj.load(path)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    assert np.sum(pj.load(path).intensities[:] != w.FRAMES) == 1


def test_a_row_of_totals_is_left_out_with_a_note(path, tmp_path):
    w.npy(path)
    rows = [f"{n},{y},{x}" for n, (y, x) in [*enumerate(w.POSITIONS), ("Total", w.POSITIONS.sum(axis=0))]]
    (tmp_path / "log.csv").write_text("\n".join(["n,y (px),x (px)", *rows]))
    data = pj.load(path, positions=tmp_path / "log.csv")
    np.testing.assert_array_equal(data.scan.positions, w.POSITIONS)
    assert "line 32 of the positions is labelled 'Total', and was left out" in data.notes


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("angle", [dict(QR_rotation=np.pi / 6), dict(QR_rotation_degrees=30.0)])
def test_an_emd_file_gives_its_rotation(path, angle, flip):
    options = w.emd(path, w.FRAMES.transpose(0, 2, 1) if flip else w.FRAMES, QR_flip=flip, **angle)
    data = pj.load(path, **options)
    np.testing.assert_array_equal(data.intensities, w.FRAMES)
    # Turned by +30° as py4DSTEM turns a vector on the detector, these steps lie along the scan's own axes.
    steps = (data.scan.positions - data.scan.positions[0])[[5, 1]]
    np.testing.assert_allclose(steps, [[3**0.5, -1], [1, 3**0.5]], atol=2e-3)
    assert any("applied, as --rotation -30deg" in note for note in data.notes)
    overridden = pj.load(path, rotation="0deg", **options)
    np.testing.assert_array_equal(overridden.scan.positions, w.POSITIONS)
    assert not any("rotation" in note for note in overridden.notes)
