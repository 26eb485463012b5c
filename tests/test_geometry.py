"""Reflection and several wavelengths, against sums of plane waves in the direction of each detector pixel."""

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from scipy import ndimage

import ptyjax as pj
from benchmarks.cases import geometry_cases, scoring
from ptyjax.cli.main import main
from ptyjax.effects import Band, Blur, Lines, Reflection
from ptyjax.effects.slices import Slices

SIDE, WAVELENGTH, PITCH, DISTANCE = 32, 13.5e-9, 2e-4, 0.02
PIXEL = WAVELENGTH * DISTANCE / (SIDE * PITCH)
FLAGS = ["--distance", "20mm", "--detector-pixel", "200um", "--position-unit", "m"]
OFFSETS = np.indices((SIDE, SIDE)) - SIDE // 2
PROBE = np.exp(-(np.hypot(*OFFSETS) ** 4) / 5.5**4 + 0.07j * np.hypot(*OFFSETS) ** 2)


def phase_of(rng, strength=0.5):
    smooth = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 1.5)
    return strength * smooth / smooth.std()


def specimen(phase):
    return np.exp(1j * phase + 0.1 * (phase - phase.max()))


def places(rng):
    return np.indices((11, 11)).reshape(2, -1).T * 3 + rng.integers(0, 3, (121, 2))


def frames_of(x, positions, incidence=0.0, ratio=1.0, is_flat=False):
    """The surface is y = (1, 0, 0) and x = (0, 1, 0), and its normal is z."""
    beam = np.array([0, np.sin(incidence), np.cos(incidence)])
    columns = np.array([0, np.cos(incidence), -np.sin(incidence)])
    rays = beam + PITCH / DISTANCE * (OFFSETS[0, ..., None] * [1, 0, 0] + OFFSETS[1, ..., None] * columns)
    lengths = np.ones((SIDE, SIDE, 1)) if is_flat else np.linalg.norm(rays, axis=2, keepdims=True)
    frequencies = (rays / lengths - beam)[..., :2] / (ratio * WAVELENGTH) * PIXEL / [1, np.cos(incidence)]
    waves = np.exp(-2j * np.pi * frequencies.reshape(-1, 2) @ OFFSETS.reshape(2, -1)) / SIDE
    exits = np.array([(PROBE * x[r : r + SIDE, c : c + SIDE]).ravel() for r, c in positions])
    area = rays[..., 2] / lengths[..., 0] ** 4 / np.cos(incidence) / ratio**2
    return area * abs(exits @ waves.T).reshape(-1, SIDE, SIDE) ** 2


def model_of(x, positions, *effects, incidence=0.0):
    pixel = PIXEL / np.array([1, np.cos(incidence)])
    scan = pj.Scan(positions, centered=True, pixel_size=pixel, wavelength=WAVELENGTH)
    return pj.Model(x.astype(np.complex64), PROBE, scan, effects=effects)


def distance(frames, exact):
    return np.linalg.norm(np.sqrt(frames) - np.sqrt(exact)) / np.sqrt(exact.sum())


@pytest.mark.parametrize("degrees", [70, -50])
def test_reflected_frames_are_those_of_the_tilted_surface(rng, degrees):
    x, positions, angle = specimen(phase_of(rng)), places(rng)[::20], np.radians(degrees)
    exact = frames_of(x, positions, angle)
    right, other = (model_of(x, positions, Reflection(own), incidence=angle).frames() for own in (angle, -angle))
    assert distance(right, exact) < min(0.03, distance(other, exact) / 2)


@pytest.mark.parametrize("degrees", [70, -50])
def test_straightened_frames_are_those_of_transmission_wherever_the_detector_has_seen_them(rng, degrees):
    x, positions, angle = specimen(phase_of(rng)), places(rng)[::20], np.radians(degrees)
    bent, flat = (
        np.fft.ifftshift(own, (1, 2)) for own in (frames_of(x, positions, angle), frames_of(x, positions, is_flat=True))
    )
    bent[0, 0, 0] = np.nan
    scan = pj.Scan(positions, pixel_size=PIXEL / np.array([1, np.cos(angle)]), wavelength=WAVELENGTH)
    straight = jax.device_get(Reflection(angle).on_scan(scan)).straightened(bent)
    is_seen = np.isfinite(straight)
    assert 0.7 < is_seen.mean() < 1 and is_seen[:, 0, 0].tolist() == [False] + [True] * (len(positions) - 1)
    assert distance(straight[is_seen], flat[is_seen]) < min(0.03, distance(bent[1:], flat[1:]) / 2)


def test_reflection_about_the_other_axis_is_the_transpose(rng):
    x, positions = specimen(phase_of(rng)), places(rng)[::20]
    scan = pj.Scan(positions[:, ::-1], centered=True, pixel_size=PIXEL / np.array([0.5, 1]), wavelength=WAVELENGTH)
    turned = pj.Model(x.T.astype(np.complex64), PROBE, scan, effects=[Reflection(np.pi / 3, axis=0)]).frames()
    usual = model_of(x, positions, Reflection(np.pi / 3), incidence=np.pi / 3).frames()
    assert distance(turned.swapaxes(1, 2), np.asarray(usual)) < 1e-4


def test_lines_add_frames_of_their_own_sizes_and_objects(rng):
    objects, positions = [specimen(phase_of(rng)) for _ in range(3)], places(rng)[::20]
    ratios, shares = np.array([0.88, 1, 1.15]), np.array([0.2, 0.5, 0.3])
    exact = sum(s * frames_of(x, positions, 0, r, True) for x, r, s in zip(objects, ratios, shares, strict=True))
    lines = Lines(np.sqrt(3 * shares), np.array(objects[::2]) / objects[1], wavelengths=WAVELENGTH * ratios)
    assert distance(model_of(objects[1], positions, lines).frames(), exact) < 0.02


def test_a_band_has_a_phase_that_grows_with_the_wavelength(rng):
    phase, positions, ratios = phase_of(rng, 1.5), places(rng)[::20], np.linspace(0.7, 1.3, 25)
    shares = 0.5 ** ((ratios - 1) / 0.125) ** 2
    exact, steady = (
        sum(
            s * frames_of(np.exp(1j * phase * r**power), positions, 0, r, True)
            for r, s in zip(ratios, shares / shares.sum(), strict=True)
        )
        for power in (1, 0)
    )
    found = model_of(np.exp(1j * phase), positions, Band(bandwidth=0.25)).frames()
    assert np.ptp(phase) > 2 * np.pi and distance(found, exact) < 0.03 < distance(found, steady)


def test_the_gradient_through_lines_and_reflection_agrees_with_differences(rng):
    x, positions = specimen(phase_of(rng)), places(rng)[::10]
    lines = Lines(np.ones(2), specimen(phase_of(rng, 0.2))[None], wavelengths=[12e-9, WAVELENGTH])
    model = model_of(x, positions, Reflection(1.0), lines, Blur(np.full((2, 2), 0.2)), incidence=1.0)
    counts = frames_of(specimen(phase_of(rng)), positions, 1.0)
    change = phase_of(rng, 1.0).astype(np.float32)

    @jax.jit
    def misfit(steps):
        def parts(own):
            return own.object, own.probe, own.effects[0].incidence, own.effects[1].factors

        ways = (1j * change * model.object, change[:SIDE, :SIDE] * model.probe, 0.3, 1j * change)
        moved = [own + step * way for own, step, way in zip(parts(model), steps, ways, strict=True)]
        return pj.misfit(eqx.tree_at(parts, model, moved), counts)

    differences = [(misfit(step) - misfit(-step)) / 0.02 for step in 0.01 * np.eye(4, dtype=np.float32)]
    np.testing.assert_allclose(jax.grad(misfit)(np.zeros(4, np.float32)), differences, rtol=0.03)


def saved(path, rng, frames, positions, stretch=1.0):
    counts = rng.poisson(frames * 3e5 / frames[0].sum())
    np.savez(path, intensities=counts, positions=positions * PIXEL * [1, stretch], centered=True)
    return counts


def error_of(found, result, phase, positions):
    """Where the beam's middle has been, and but for a plane."""
    first = np.round((result.positions - positions).mean(axis=0)).astype(int)
    own = np.asarray(found)[first[0] + 18 : first[0] + 46, first[1] + 18 : first[1] + 46]
    true = phase[18:46, 18:46]
    difference = np.unwrap(np.unwrap(np.angle(own * np.exp(-1j * true)), axis=0), axis=1).ravel()
    plane = np.c_[np.ones(true.size), np.indices(true.shape).reshape(2, -1).T]
    return np.std(difference - plane @ np.linalg.lstsq(plane, difference)[0]) / true.std()


PINNED = [
    "--modes",
    "1",
    *(f"--no-{name}" for name in ("refine-positions", "motion", "varying-probe", "blur", "tails")),
]


def test_the_command_finds_the_side_and_the_angle_of_a_reflection_and_shows_square_pixels(rng, tmp_path, capsys):
    phase, positions, angle = phase_of(rng), places(rng), np.radians(65)
    counts = saved(
        tmp_path / "scan.npz", rng, frames_of(specimen(phase), positions, -angle), positions, 1 / np.cos(angle)
    )
    words = ["reconstruct", str(tmp_path / "scan.npz"), *FLAGS, *PINNED, "--wavelength", "13.5nm", "-q"]
    assert (
        main(
            [*words, "--incidence", "63deg", "-o", str(tmp_path / "result.h5"), "--export", str(tmp_path / "scan.cxi")]
        )
        == 0
    )
    said, result = capsys.readouterr().out, pj.load_result(tmp_path / "result.h5")
    assert result.status == 0 and "away from the surface" in said and "a radian of phase is 2.5" in said
    assert np.degrees(result.incidence) == pytest.approx(65, abs=0.5)
    assert error_of(result.object, result, phase, positions) < 0.1
    with h5py.File(tmp_path / "result.h5") as file:
        assert file["incidence"][()] == result.incidence
        steps = [np.diff(file["entry/phase"][axis])[0] for axis in "yx"]
    assert steps[0] == pytest.approx(steps[1], rel=1e-4)
    assert result.pixel_size[1] == pytest.approx(PIXEL / np.cos(angle), rel=0.02)
    assert distance(result.model.frames(), counts) == pytest.approx(float(result.residual), rel=0.02)
    assert (
        main([*words, "--incidence", "63deg", "--start", str(tmp_path / "result.h5"), "-o", str(tmp_path / "b.h5")])
        == 0
    )
    again, exported = pj.load_result(tmp_path / "b.h5"), pj.load(tmp_path / "scan.cxi").scan
    np.testing.assert_allclose(exported.pixel_size, PIXEL / np.array([1, np.cos(result.incidence)]), rtol=1e-4)
    in_metres = (np.diff(own.positions * own.pixel_size / PIXEL, axis=0) for own in (exported, result))
    np.testing.assert_allclose(*in_metres, atol=0.01)
    assert exported._instrument.reflection.incidence == pytest.approx(float(result.incidence))
    assert again.residual < 1.02 * result.residual and abs(again.incidence - result.incidence) < 0.005


@pytest.mark.long
def test_lines_get_their_own_objects_and_a_stored_result_goes_on(rng, tmp_path):
    common, other, positions = phase_of(rng), phase_of(rng, 0.25), places(rng)
    phases = [common + other, common]
    frames = sum(
        s * frames_of(specimen(p), positions, 0, r, True) for p, r, s in zip(phases, (0.75, 1), (0.4, 0.6), strict=True)
    )
    counts = saved(tmp_path / "scan.npz", rng, frames, positions)
    data = pj.load(
        tmp_path / "scan.npz",
        wavelengths=["13.5nm", "10.125nm"],
        distance=DISTANCE,
        detector_pixel=PITCH,
        position_unit="m",
    )
    solver = pj.Auto(modes=1, refine_positions=False, motion=False, varying_probe=False, blur=False)
    pj.save_result(data.reconstruct(solver), tmp_path / "result.npz")
    result = pj.load_result(tmp_path / "result.npz")
    assert result.status == 0
    np.testing.assert_allclose(result.spectral_shares, [0.4, 0.6], atol=0.05)
    np.testing.assert_allclose(np.load(tmp_path / "result.npz")["spectral_objects"][1], result.object, atol=1e-4)
    for found, phase in zip(result.spectral_objects, phases, strict=True):
        assert error_of(found, result, phase, positions) < 0.15
    assert distance(result.model.frames(), counts) == pytest.approx(float(result.residual), rel=0.02)
    again = data.reconstruct(solver, start=result)
    assert again.history[0] < 1.1 * result.residual and again.probe.shape == result.probe.shape


@pytest.mark.parametrize(
    "options, words",
    [
        ({"incidence": "90deg"}, "under 90°"),
        ({"incidence": "-2rad"}, "under 90°"),
        ({"bandwidth": "1.2"}, "from 0 to 1"),
        ({"wavelengths": ["40nm", "50nm", "0.04um"]}, "twice"),
        ({"wavelengths": ["40nm", "50nm"], "bandwidth": 0.1}, "only one of"),
        ({"incidence": "40deg"}, "reflection needs"),
    ],
)
def test_an_impossible_geometry_is_refused(rng, tmp_path, options, words):
    np.savez(tmp_path / "scan.npz", intensities=rng.poisson(3, (121, 8, 8)), positions=places(rng), centered=True)
    with pytest.raises(pj.InputError, match=words):
        pj.load(tmp_path / "scan.npz", **options)


@pytest.mark.parametrize("kind", ["cxi", "cxi with its basis", "ptylab"])
def test_a_file_states_its_reflection(rng, tmp_path, kind):
    positions, angle = places(rng), np.radians(60)
    metres, counts = positions * PIXEL * [1, 2], rng.poisson(PROBE.real.clip(0) * 50, (121, SIDE, SIDE))
    along = np.array([np.cos(angle), 0, -np.sin(angle)])
    detector, sample = "entry_1/instrument_1/detector_1", "entry_1/sample_1/geometry_1"
    entries = {
        "entry_1/data_1/data": counts,
        "entry_1/instrument_1/source_1/wavelength": WAVELENGTH,
        f"{detector}/distance": DISTANCE,
        f"{detector}/x_pixel_size": PITCH,
        f"{sample}/orientation": [*along, 0, 1, 0],
        f"{sample}/translation": metres @ [[0, 1, 0], along],
    }
    if kind == "cxi with its basis":
        entries[f"{detector}/basis_vectors"] = (
            -PITCH * np.array([[0, 1, 0], [-np.cos(2 * angle), 0, np.sin(2 * angle)]]) * [[1], [-1]]
        )
    if kind == "ptylab":
        entries = dict(ptychogram=counts, encoder=metres, wavelength=WAVELENGTH, zo=DISTANCE, dxd=PITCH, theta=60.0)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(entries)
    scan = pj.load(tmp_path / "scan.h5").scan
    with pytest.raises(pj.InputError, match="need the default solver"):
        pj.reconstruct(counts, PROBE, pj.WirtingerFlow(), scan=scan)
    np.testing.assert_allclose(scan.pixel_size, [PIXEL, 2 * PIXEL], rtol=1e-5)
    np.testing.assert_allclose(scan.positions, positions - positions.min(axis=0), atol=1e-3)


def test_trimming_the_vacuum_off_a_stack_keeps_the_frames_and_finds_the_depth(rng):
    slices = np.exp(1j * phase_of(rng, 0.1) * (np.arange(10) >= 4)[:, None, None]).astype(np.complex64)
    stack, waves = Slices(10, first=3.0, aspect=np.ones(2)), pj.Waves(slices, PROBE[None].astype(np.complex64))
    thinner, trimmed = stack.without_vacuum(waves, np.ones((64, 64), bool))
    assert (
        10 * thinner.spacing == pytest.approx(6 * 3.0)
        and thinner.without_vacuum(trimmed, np.ones((64, 64), bool)) is None
    )
    scan = pj.Scan(places(rng)[::20], pixel_size=1.0, wavelength=1.0)
    before, after = (
        np.asarray(pj.Model(own.object, one.carried(own.probe, 1), scan, slice_spacing=one.spacing).frames())
        for one, own in ((stack, waves), (thinner, trimmed))
    )
    assert distance(after, before) < 0.005


@pytest.mark.long
@pytest.mark.parametrize("name, flag", [("grazing", "--incidence"), ("broadband", "--bandwidth")])
def test_a_scan_that_lacks_its_flag_is_told_so_and_the_flag_mends_it(rng, tmp_path, name, flag):
    case = geometry_cases.CASES[name](rng)
    flags = case.pop("flags").split()
    np.savez(tmp_path / "scan.npz", **case)
    words = ["reconstruct", str(tmp_path / "scan.npz"), "-q", "-o", str(tmp_path / "result.npz")]
    main([*words, *flags[:-2]])
    assert flags[-2] == flag and flag in pj.load_result(tmp_path / "result.npz").message
    main([*words, *flags])
    result = np.load(tmp_path / "result.npz")
    assert result["status"] == 0 and scoring.phase_error(case, result) < 0.02


def test_a_straightened_frame_does_not_depend_on_those_that_are_read_with_it(rng):
    frames = rng.poisson(0.5, (2, 16, 16)).astype(np.float32)
    frames[1] -= 0.2
    scan = pj.Scan(places(rng), pixel_size=PIXEL / np.array([1, 0.5]), wavelength=WAVELENGTH)
    reflection = jax.device_get(Reflection(np.pi / 3).on_scan(scan))
    alone = [reflection.straightened(frame[None])[0] for frame in frames]
    np.testing.assert_allclose(reflection.straightened(frames), alone, rtol=1e-5)
    assert np.nanmin(alone[0]) >= 0 > np.nanmin(alone[1])


def test_a_reflection_keeps_the_one_span_that_it_is_given(rng):
    scan = pj.Scan(places(rng), pixel_size=PIXEL / np.array([1, 0.5]), wavelength=WAVELENGTH)
    reflection = Reflection(np.pi / 3, detector_span=np.array([0.2, 0.3])).on_scan(scan)
    np.testing.assert_allclose(reflection.detector_span, [0.2, 0.3], rtol=1e-6)
    np.testing.assert_allclose(reflection.grid_span, WAVELENGTH / PIXEL * np.array([1, 0.5]), rtol=1e-6)
