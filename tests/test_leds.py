"""Fourier ptychography, against the independent model of the benchmarks."""

import jax
import numpy as np
import pytest
from PIL import Image

import ptyjax as pj
from benchmarks.cases import fourier_cases as model
from ptyjax.auto.training import Trainer
from ptyjax.cli.main import main
from ptyjax.instruments.leds.field import Mosaic, bowl_in, parts_of
from ptyjax.instruments.leds.focus import find_defocus

OPTICS = dict(height=model.HEIGHT, wavelength=model.WAVELENGTH, na=model.NA, pixel_size=model.PIXEL * model.FINER)
FLAGS = "--led-height 86mm --na 0.1 --magnification 4 --detector-pixel 6.5um --wavelength 520nm"


def test_measure_and_its_gradient_in_the_leds(rng, double):
    truth, leds = model.specimen(rng, 1.5, 0.5), np.array([[[0, 4e-3]], [[12e-3, -8e-3]]])

    def images(leds, brightness=None):
        return pj.measure(truth, None, pj.led_array(leds, brightness=brightness, **OPTICS), frequencies=96)[
            :, 16:80, 16:80
        ]

    for found, led in zip(images(leds), leds[:, 0], strict=True):
        wanted = model.expose(truth, abs(model.lens()) * np.exp(0.1 * (model._R / model.NA) ** 2), model.sines_of(led))
        assert np.linalg.norm(found - wanted) < 0.08 * np.linalg.norm(wanted)

    def total(step):
        return (images(leds + 1e-3 * step, 1 + step * np.ones(2)) ** 2).sum()

    assert jax.grad(total)(0.0) == pytest.approx(float(total(1e-5) - total(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.long
def test_a_folder_of_images_with_exchanged_axes(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case = model.misaligned_case(rng)
    (tmp_path / "images").mkdir()
    order = np.arange(169).reshape(13, 13).T.ravel()
    for number, image in enumerate(case["images"][order]):
        Image.fromarray(image).save(f"images/{number}.png")
    np.savetxt("exposures.txt", case["exposures"][order])
    flags = f"images {FLAGS} --led-grid 13 13 --led-pitch 4mm --dark 100 --exposures exposures.txt".split()
    assert main(["reconstruct", *flags, "-o", "r.h5", "-q"]) == 0
    result, said = pj.load_result("r.h5"), capsys.readouterr().out
    whole, fine = model.score(np.asarray(result.object), float(result.pixel_size[0]), case)
    assert whole < 0.16 and fine < 0.36 and result.status == 0 and "axes are exchanged" in said
    assert np.abs(result.illumination - case["true_sines"][order]).max() < 0.006
    assert main(["info", *flags, "-o", "info.png"]) == 0


@pytest.mark.parametrize(("spread", "cause"), [(1, "order of the LEDs"), (2.6, "LEDs must be closer together")])
def test_a_wrong_order_and_too_little_overlap_are_told_apart(rng, spread, cause):
    leds = spread * model.array()[(abs(model.array()) < 2.1 * model.PITCH).all(axis=1)]
    case = model.microscope(rng, model.specimen(rng, 1.5, 0.5), model.lens(), leds, model.sines_of(leds))
    scan = pj.led_array(rng.permutation(leds) if spread == 1 else leds, brightness=case["exposures"], **OPTICS)
    result = pj.reconstruct(case["images"][:, 16:48, 16:48] - 100.0, None, scan=scan)
    assert result.status and cause in result.message


def test_a_tile_that_diverges_is_flagged(rng, monkeypatch):
    def diverged(trainer, objective, *settings):
        return objective.with_model(object=np.nan * objective.model.object)

    monkeypatch.setattr(Trainer, "converge", diverged)
    leds = model.array()[(abs(model.array()) < 2.1 * model.PITCH).all(axis=1)]
    case = model.microscope(rng, model.specimen(rng, 1.5, 0.5), model.lens(), leds, model.sines_of(leds))
    scan = pj.led_array(leds, brightness=case["exposures"], **OPTICS)
    assert pj.reconstruct(case["images"][:, 16:48, 16:48] - 100.0, None, scan=scan).status & pj.Status.NOT_FINITE


@pytest.mark.parametrize("defocus", [-150e-6, 0, 70e-6])
def test_the_defocus_shows_in_the_bright_images(rng, defocus):
    sines, truth = model.sines_of(model.array()), model.specimen(rng, 1.5, 0.3)
    sines = sines[np.hypot(*sines.T) < model.NA]
    images = np.stack([model.expose(truth, model.lens(defocus), sine) for sine in sines])
    radii = np.full(2, model.NA / model.WAVELENGTH * OPTICS["pixel_size"] * model.CAMERA)
    found = find_defocus(images, sines[:, None] / model.NA, np.ones((len(sines), 1)), radii)
    assert found == pytest.approx(np.pi * defocus / model.WAVELENGTH * model.NA**2, abs=0.8)


def test_the_bowl_of_an_leds_wave_is_told_from_the_specimen(rng):
    bowl = np.exp(4e-5j * np.sum((np.indices((model.SIZE,) * 2) - (model.SIZE - 1) / 2) ** 2, axis=0))
    np.testing.assert_allclose(bowl_in(bowl * model.specimen(rng, 1.5, 0.5), 6, 1e-4), bowl, atol=0.02)


def test_a_reconstruction_says_that_it_has_no_gradient():
    scan = pj.led_array(model.array()[:4], **OPTICS)
    with pytest.raises(pj.InputError, match="steps of your own"):
        jax.grad(lambda size: pj.reconstruct(size * np.ones((4, 32, 32), "f4"), None, scan=scan).misfit)(1.0)


def test_tiles_join_without_seams(rng):
    rows, columns = np.indices((2 * 230, 2 * 300))
    x, mosaic, parts = np.exp(1j * np.sin(rows / 9 + columns / 14)), Mosaic((230, 300), 2), parts_of((230, 300))
    for part in parts:
        found = mosaic.with_tile(part, tile := x[part.pixels(2)] * np.exp(rng.normal() + 1j * rng.normal()))
        mosaic.add(part, tile)
    np.testing.assert_allclose(found / found[0, 0], x, atol=1e-4)


@pytest.mark.parametrize(
    ("order", "first"), [("rows", [[-1, -1], [-1, 0]]), ("snake", [[-1, -1], [-1, 0]]), ("spiral", [[0, 0], [0, 1]])]
)
def test_a_grid_lights_each_led_once(tmp_path, order, first):
    np.save(tmp_path / "images.npy", np.ones((9, 32, 32, 3)) * [1, 2, 3])
    told = dict(led_height="9cm", na=0.1, magnification=4, detector_pixel="6um", wavelength="520nm", led_pitch=1.0)
    data = pj.load(tmp_path / "images.npy", led_grid=(3, 3), led_order=order, **told)
    leds = data.scan._instrument.microscope.leds[:, 0]
    assert leds[:2].tolist() == first and len(np.unique(leds, axis=0)) == 9
    assert (np.abs(np.diff(leds, axis=0)).sum(axis=1).max() == 1) == (order != "rows")
    assert (data.intensities == 2).all() and "green" in data.notes[0]
    with pytest.raises(pj.InputError, match="9 images, but there are LEDs for 12"):
        pj.load(tmp_path / "images.npy", led_grid=(3, 4), **told)
