"""4D-STEM cubes from the NumPy model, of which the solver is told the voltage, the semi-angle and the step."""

import functools

import jax
import numpy as np
import pytest
import reference as ref

import ptyjax as pj
from benchmarks.cases import mishap_cases, scoring
from ptyjax.auto.starts import Starter
from ptyjax.cli.main import main
from ptyjax.data.stack import as_stack
from ptyjax.instruments.stem.pictures import first_pictures

WAVELENGTH, PIXEL, STEP, SIDE = 4.1757e-12, 3e-11, 4e-11, 32
KNOWN = dict(voltage="80kV", semi_angle="25mrad", step="0.4A")
FLAGS = "--voltage 80kV --semi-angle 25mrad --step 0.4A".split()


@functools.cache
def case(degrees=130, defocus=4e-9, electrons=3e4):
    rng, turn = np.random.default_rng(0), np.radians(degrees)
    k = np.hypot(*np.ix_(*[np.fft.fftfreq(SIDE, PIXEL)] * 2))
    pupil = np.clip((25e-3 / WAVELENGTH - k) * SIDE * PIXEL + 0.5, 0, 1) ** 0.5
    probe = np.fft.fftshift(np.fft.ifft2(pupil * np.exp(1j * np.pi * WAVELENGTH * defocus * k**2)))
    atoms = 7 * ref.grid((12, 12)) + rng.uniform(0, 4, (144, 2))
    phase = 0.5 * sum(np.exp(-np.sum((np.indices((80, 80)).T - atom) ** 2, axis=2) / 2.5) for atom in atoms)
    places = (ref.grid((20, 20)) - 9.5) @ [
        [np.cos(turn), np.sin(turn)],
        [-np.sin(turn), np.cos(turn)],
    ] * STEP / PIXEL + 24
    ideal = ref.frames(np.exp(1j * phase), probe / np.linalg.norm(probe), places, (SIDE, SIDE))
    cube = rng.poisson(electrons * np.fft.fftshift(ideal, (1, 2))).reshape(20, 20, SIDE, SIDE)
    return dict(cube=cube, truth=phase[None], true_positions=places + SIDE // 2, true_pixel=1)


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "cube.npy", case()["cube"])
    return tmp_path / "cube.npy"


def error(result):
    return scoring.phase_error(
        case(), {name: np.asarray(getattr(result, name)) for name in ("object", "probe", "positions")}
    )


@pytest.mark.parametrize(
    ("degrees", "defocus", "mirrored"), [(130, 4e-9, False), (-35, -6e-9, False), (130, 4e-9, True)]
)
def test_calibration_finds_the_microscope(degrees, defocus, mirrored):
    cube = case(degrees, defocus)["cube"]
    found = pj.calibrate(cube.swapaxes(2, 3) if mirrored else cube, *KNOWN.values())
    assert np.degrees(found.rotation) == pytest.approx(degrees, abs=1)
    assert found.defocus == pytest.approx(defocus, rel=0.1)
    np.testing.assert_allclose(found.pixel_size, PIXEL, rtol=0.015)
    assert found.mirrored == mirrored and not found.descan.any()


def test_calibration_finds_descan():
    cube = case()["cube"]
    moved = np.array([np.roll(line, round(0.2 * (row - 9.5)), axis=2) for row, line in enumerate(cube)])
    np.testing.assert_allclose(pj.calibrate(moved, *KNOWN.values()).descan, [[0, 0.2], [0, 0]], atol=0.02)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda cube, rng: rng.poisson(5, cube.shape), "no bright disc.*--pixel-size"),
        (lambda cube, rng: cube[:, :, 13:, :20], "edge cuts the bright disc.*--pixel-size"),
        (lambda cube, rng: rng.binomial(cube, 1e-5), "too few electrons.*--pixel-size"),
        (lambda cube, rng: rng.poisson(cube.mean(axis=(0, 1)), cube.shape), "too little contrast.*--rotation"),
    ],
)
def test_a_cube_that_cannot_be_calibrated_says_why(rng, spoil, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.calibrate(spoil(case()["cube"], rng), *KNOWN.values())


def test_what_is_stated_is_used_and_contradicted(path):
    data = pj.load(path, rotation="80deg", **KNOWN)
    assert np.degrees(data.calibration.rotation) == pytest.approx(80)
    assert any("contradict the stated rotation" in note for note in data.notes)


def test_three_flags_give_bright_atoms_on_a_level_ground(path, capsys):
    assert main(["reconstruct", str(path), "-o", str(path.with_name("r.h5")), *FLAGS]) == 0
    result = pj.load_result(path.with_name("r.h5"))
    assert error(result) < 0.06 and result.status == 0
    assert np.degrees(result.rotation) == pytest.approx(130, abs=0.3)
    assert result.defocus == pytest.approx(4e-9, rel=0.05)
    phase, lit = np.angle(result.object), np.asarray(result.lit)
    slopes = np.linalg.lstsq(np.c_[np.argwhere(lit), np.ones(lit.sum())], phase[lit])[0][:2]
    assert np.abs(slopes).max() < 1e-3
    assert "rotation 130" in capsys.readouterr().out


def test_completion_beats_the_plain_inverse_on_a_cube(path):
    data = pj.load(path, **KNOWN)
    completed, plain = (data.reconstruct(solver) for solver in (pj.SubspaceCompletion(), pj.BlockPR(0.05)))
    assert error(completed) < min(0.2, 0.8 * error(plain))


@pytest.mark.long
def test_completions_gradient_on_a_cube(path):
    data = pj.load(path, **KNOWN)

    @jax.jit
    @jax.value_and_grad
    def roughness(epsilon):
        x = data.reconstruct(pj.SubspaceCompletion(epsilon, smooth=True)).object
        return pj.relative_error(x[1:], x[:-1])

    assert roughness(0.1)[1] == pytest.approx(float(roughness(0.102)[0] - roughness(0.098)[0]) / 0.004, rel=0.02)


def test_the_first_pictures_show_the_phase(path, capsys):
    data = pj.load(path, **KNOWN)
    pictures = first_pictures(as_stack(data.intensities), data.calibration)
    truth = case()["truth"][0][*case()["true_positions"].round().astype(int).T]
    assert np.corrcoef(pictures.sideband.ravel(), truth)[0, 1] > 0.75
    assert np.corrcoef(pictures.centre_of_mass.ravel(), truth)[0, 1] > 0.5
    np.testing.assert_allclose(pictures.bright + pictures.dark, case()["cube"].sum(axis=(2, 3)), rtol=1e-5)
    assert main(["info", str(path), "-o", str(path.with_name("info.png")), *FLAGS]) == 0
    assert "defocus" in capsys.readouterr().out and path.with_name("info.png").exists()


@pytest.mark.long
def test_an_oblong_cube_that_was_cut_at_whole_pixels(tmp_path, rng):
    made = mishap_cases.ellipse_case(tmp_path, rng)["case"]
    result = pj.load(tmp_path / "frames.npy", voltage="200kV", semi_angle="20mrad", step="0.9A").reconstruct()
    truth = dict(truth=np.angle(made["truth"])[None], true_positions=made["positions"] + [15, 13], true_pixel=1)
    found = {name: np.asarray(getattr(result, name)) for name in ("object", "probe", "positions")}
    assert scoring.phase_error(truth, found) < 0.03  # The simulation cut its patches at whole pixels.
    np.testing.assert_allclose(result.pixel_size, [3e-11, 4.5e-11], rtol=0.04)  # A raster of 12 x 12 shows no more.


def test_a_quantity_is_one_number(path):
    with pytest.raises(pj.InputError, match="pixel-size must be one number"):
        pj.load(path, pixel_size=(3e-11, 4e-11), **KNOWN)


@pytest.mark.long
def test_slices_that_fit_both_twins_alike_leave_the_sign_to_the_specimen(path, monkeypatch):
    ranked = Starter._with_slices
    monkeypatch.setattr(Starter, "_with_slices", lambda self, starts: ranked(self, [starts[0].twin()]))
    result = pj.load(path, **KNOWN).reconstruct(pj.Auto(slices=2))
    assert error(result) < 0.08 and result.status == 0
