"""What goes wrong at the instrument, on the geometry of test_real_scans."""

import dataclasses
import functools
import re

import numpy as np
import pytest
import reference as ref
from test_real_scans import FIXED, NO_TRIALS, POSITIONS, beam, expose, sample, scan

import ptyjax as pj
from benchmarks.cases import user_cases
from ptyjax.io.containers.table import parse_table


@functools.cache
def sound():
    rng = np.random.default_rng(0)
    x = sample(rng, 3.0)
    return x, rng.poisson(expose(x, beam())).astype(np.float32)


@pytest.fixture
def load(tmp_path):
    def load(counts, positions=POSITIONS, more=(), **options):
        np.savez(tmp_path / "scan.npz", intensities=counts, positions=positions, centered=True, **dict(more))
        return pj.load(tmp_path / "scan.npz", **options)

    return load


def test_faults_are_left_out_and_named(load, rng):
    frames = sound()[1].copy()
    frames[70, 31, 4], frames[12, 2:5, 9], frames[:, 3, 28] = 1e30, 4e4, 6e4
    frames[40], frames[101] = rng.integers(0, 2**20, (32, 32)), 0
    data = load(frames)
    for words in ("frame(s) 12, 70 hold wild", "frame(s) 40 are wild", "frame(s) 101 are dark", "(3, 28)"):
        assert any(words in note for note in data.notes), words
    kept = ~np.isnan(data.intensities)
    kept[101] = False
    np.testing.assert_array_equal(data.intensities[kept], sound()[1][kept])
    assert kept.mean() > 0.985


@pytest.mark.parametrize("kind", ["bragg", "dim"])
def test_good_frames_lose_nothing(load, rng, kind):
    rows, columns = np.indices((85, 85))
    crystal = np.exp(1j * np.cos(2.2 * rows + 1.3 * columns) * (np.hypot(rows - 30, columns - 50) < 4))
    frames = rng.poisson(expose(crystal, beam()) if kind == "bragg" else expose(sound()[0], beam(photons=3)))
    data = load(frames)
    assert not data.notes
    np.testing.assert_array_equal(data.intensities, frames)


def test_a_position_that_was_logged_wrongly_is_put_back():
    (x, frames), logged = sound(), POSITIONS.copy()
    logged[90] += [-9, 13]
    result = pj.reconstruct(frames, beam(), FIXED, scan=scan(logged))
    assert "frame(s) 90 moved to where they fit" in result.choices
    np.testing.assert_allclose(result.positions, POSITIONS, atol=0.1)
    assert ref.error(result.object, x, np.asarray(result.lit)) < 0.008


def test_a_dark_frame_and_a_flat_field(load, rng, tmp_path):
    dark, flat = rng.uniform(5, 9, (32, 32)), rng.uniform(0.8, 1.2, (32, 32))
    np.save(tmp_path / "flat.npy", flat / flat.mean())
    data = load(sound()[1] * flat / flat.mean() + dark, more={"dark": dark}, flat=tmp_path / "flat.npy")
    np.testing.assert_allclose(data.intensities, sound()[1], rtol=0.02, atol=0.01)


def test_a_ceiling_under_a_dark_frame_and_gaps_of_zeros(load, rng):
    dark, gaps = rng.integers(390, 410, (32, 32)), np.add.outer(np.arange(32) == 19, np.arange(32) == 9)
    data = load(np.minimum(sound()[1] + dark, 9000) * ~gaps, dark=dark)
    np.testing.assert_array_equal(data.scan.mask, gaps)
    assert 8590 <= data.scan.saturation <= 8600
    np.testing.assert_array_equal(data.intensities[:, ~gaps], np.minimum(sound()[1], data.scan.saturation)[:, ~gaps])


def test_a_wrong_distance_is_found_and_said(tmp_path, rng):
    case = user_cases.wrong_distance_case(tmp_path, rng)["case"]
    result = pj.load(next(tmp_path.glob("*.cxi")), distance="2.2m").reconstruct()
    assert np.std(result.positions - case["positions"], axis=0).max() < 0.2 and result.noise_ratio < 1.1
    assert re.search(r"disagree with the stated geometry by (9|10)\.\d%", " ".join(result.choices))


def test_a_coarse_start_serves():
    coarse = pj.reconstruct(sound()[1], beam(), FIXED, scan=scan(POSITIONS))
    halved = dict(probe=beam()[None, ::2, ::2], positions=coarse.positions / 2)
    halved["_layout"] = dataclasses.replace(coarse._layout, detector=(16, 16))
    start = dataclasses.replace(coarse, **halved)
    result = pj.reconstruct(sound()[1], None, pj.Auto(**NO_TRIALS), scan=scan(POSITIONS), start=start)
    assert result.probe.shape[1:] == (32, 32) and result.noise_ratio < 1.1


def test_a_raster_with_two_steps(tmp_path):
    np.save(tmp_path / "cube.npy", sound()[1].reshape(14, 14, 32, 32))
    np.testing.assert_array_equal(
        pj.load(tmp_path / "cube.npy", step="4px,3px").scan.positions, ref.grid((14, 14)) * [4, 3]
    )


def test_counts_that_differ_name_the_way_out(load):
    with pytest.raises(pj.InputError, match="198.*196.*--frames"):
        load(frames := np.concatenate([sound()[1], sound()[1][:2]]))
    np.testing.assert_array_equal(load(frames, frames="0:196").intensities, sound()[1])


def test_a_region_cuts_flyback(tmp_path):
    cube = sound()[1].reshape(14, 14, 32, 32)
    np.save(tmp_path / "cube.npy", np.concatenate([cube, cube[:, :1]], axis=1))
    data = pj.load(tmp_path / "cube.npy", step="4nm", pixel_size="1nm", region=[":", ":14"], centered=True)
    np.testing.assert_array_equal(data.intensities, sound()[1])
    np.testing.assert_array_equal(data.scan.positions, ref.grid((14, 14), 4))


@pytest.mark.parametrize("text", ["x,y\num,um\n1,2\n3,4\n", "n\tx\ty\n\t[µm]\t[µm]\n0\t1\t2\n1\t3\t4\n"])
def test_units_in_a_second_row(text):
    table = parse_table(text.encode())
    assert table.unit == "um" and table[0].tolist() == [[2, 1], [4, 3]]


def test_a_spreadsheets_error_is_no_comment():
    np.testing.assert_array_equal(parse_table(b"x,y\n#DIV/0!,2\n3,4\n").positions, [[2, np.nan], [4, 3]])


def test_an_earlier_probe_is_resampled(load, tmp_path):
    def gaussian(side, pixel):
        return np.exp((1j - 1) * np.add.outer(*[((np.arange(side) - side // 2) * pixel / 5) ** 2] * 2))

    np.savez(
        tmp_path / "r.npz", probe=gaussian(40, 0.8)[None], pixel_size=[8e-9] * 2, detector=[40, 40], format_version=1
    )
    data = load(sound()[1], probe=tmp_path / "r.npz", pixel_size="10nm")
    assert any("resampled" in note for note in data.notes)
    np.testing.assert_allclose(data.probe[0] / data.probe[0, 16, 16], gaussian(32, 1.0), atol=1e-3)
