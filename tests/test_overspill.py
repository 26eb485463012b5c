"""A thick crystal that scatters beyond the detector, against a NumPy model with a far field of twice the width."""

import dataclasses
import functools

import h5py
import numpy as np
import pytest
import reference as ref
from test_electrons import FLAGS, KNOWN, PIXEL, SIDE, STEP, WAVELENGTH
from test_slices import UNITS, dense_frames

import ptyjax as pj
from benchmarks.cases import scoring
from benchmarks.runs.common import arrays
from ptyjax.auto.widened import needs_widening
from ptyjax.cli.main import main
from ptyjax.instruments.instrument import Request
from ptyjax.result.narrowing import narrowed
from ptyjax.solvers.problem import pose

GAP = 1.2e-9
SOLVER = pj.Auto(slices=2, thickness=2 * GAP)


@functools.cache
def case(electrons=2e6):
    rng, side, pixel = np.random.default_rng(0), 2 * SIDE, PIXEL / 2
    k = np.hypot(*np.ix_(*[np.fft.fftfreq(side, pixel)] * 2))
    onward = np.exp(-1j * np.pi * WAVELENGTH * GAP * k**2)
    pupil = np.clip((25e-3 / WAVELENGTH - k) * side * pixel + 0.5, 0, 1) ** 0.5
    probe = np.fft.fftshift(np.fft.ifft2(pupil * onward**-2))
    atoms = 14 * ref.grid((9, 9)) + rng.uniform(0, 6, (81, 2))
    phase = sum(np.exp(-np.sum((np.indices((126, 126)).T - atom) ** 2, axis=2) / 3) for atom in atoms)
    places = (ref.grid((16, 16)) - 7.5) * STEP / pixel + 30
    frames = []
    for place in places:
        patch = np.exp(1j * phase[*(slice(int(at), int(at) + side) for at in place)])
        along = [np.exp(-2j * np.pi * np.fft.fftfreq(side) * (at % 1)) for at in place]
        wave = patch * np.fft.ifft2(np.fft.fft2(probe) * np.outer(*along))
        wave = patch * np.fft.ifft2(np.fft.fft2(wave) * onward)
        frames.append(np.fft.fftshift(abs(np.fft.fft2(wave)) ** 2)[SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2])
    cube = rng.poisson(electrons * np.array(frames) / np.sum(frames, (1, 2)).mean()).reshape(16, 16, SIDE, SIDE)
    return dict(cube=cube, truth=np.stack([phase] * 2), true_positions=places + side // 2, true_pixel=1)


def loaded(folder, **changes):
    np.save(folder / "cube.npy", case(**changes)["cube"])
    return pj.load(folder / "cube.npy", **KNOWN)


@pytest.mark.parametrize("side", [5, 6])
def test_the_model_is_the_middle_of_a_wider_far_field(rng, side):
    slices, probe, positions = ref.white(rng, (2, 12, 12)), ref.white(rng, (8, 8)), ref.grid((3, 3), 2)
    scan = pj.Scan(positions, centered=True, **UNITS)
    model = pj.Model(slices, probe, scan, frequencies=side, slice_spacing=1e-5, effects=[pj.effects.Overspill()])
    middle = slice(4 - side // 2, 4 - side // 2 + side)
    expected = dense_frames(slices, probe, positions, 1e-5)[:, middle, middle]
    np.testing.assert_allclose(model.frames(), expected, rtol=2e-3, atol=1e-4)


def test_only_a_thick_specimen_with_a_bright_edge_is_widened_unasked(tmp_path):
    bright, faint = (
        pose(data.intensities, data.probe, data.scan) for data in (loaded(tmp_path), loaded(tmp_path, electrons=2e4))
    )
    thick = Request(slices=2)
    assert needs_widening(bright, thick, None, None) and needs_widening(faint, Request(), None, True)
    assert not needs_widening(faint, thick, None, None) and not needs_widening(bright, thick, None, False)
    assert not needs_widening(bright, Request(), None, None)
    assert not needs_widening(bright, thick._replace(fixed_probe=True), None, None)
    with pytest.raises(pj.InputError, match="'overspill' needs a probe that is refined"):
        needs_widening(bright, thick._replace(fixed_probe=True), None, True)
    with pytest.raises(pj.InputError, match="'overspill' needs a 4D-STEM cube"):
        pj.reconstruct(bright.frames, None, pj.Auto(overspill=True), scan=pj.Scan(bright.scan.positions))


@pytest.mark.long
def test_a_widened_fit_is_better_and_serves_wherever_another_does(tmp_path):
    data = loaded(tmp_path)
    words = ["reconstruct", tmp_path / "cube.npy", "-o", tmp_path / "r.h5", *FLAGS, "--slices", 2, "--resolution"]
    assert main([*map(str, words), "--thickness", f"{2 * GAP}m", "--export", str(tmp_path / "r.cxi")]) == 0
    result = pj.load_result(tmp_path / "r.h5")
    snapshots = []
    plain = data.reconstruct(dataclasses.replace(SOLVER, overspill=False))
    errors = [scoring.phase_error(case(), arrays(own)) for own in (result, plain)]
    assert result.status == 0 and errors[0] < 0.5 * errors[1] and result.noise_ratio < 1.02
    np.testing.assert_allclose(result.pixel_size, PIXEL / 1.25, rtol=0.01)

    def residual(model):
        return np.linalg.norm(model.frames() ** 0.5 - data.intensities**0.5) / np.linalg.norm(data.intensities**0.5)

    assert residual(result.model) == pytest.approx(float(result.residual), rel=0.01)
    assert residual(narrowed(result).model) < 1.5 * plain.residual
    with h5py.File(tmp_path / "r.cxi") as file:
        places = file["entry_1/sample_1/geometry_1/translation"][:]
    assert np.linalg.norm(places[1] - places[0]) == pytest.approx(STEP, rel=0.01)

    again = data.reconstruct(SOLVER, start=result, progress=lambda now: snapshots or snapshots.append(now.snapshot()))
    assert snapshots[0].residual < 1.2 * result.residual and again.residual < 1.02 * result.residual
    assert snapshots[0].model.detector == (SIDE, SIDE) and again.probe.shape == result.probe.shape
    coarse = data.reconstruct(dataclasses.replace(SOLVER, overspill=False), start=result)
    assert coarse.probe.shape[1:] == (SIDE, SIDE) and coarse.residual < 1.1 * plain.residual
