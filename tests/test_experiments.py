"""Predicting and designing real experiments."""

import functools
import json

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal

import ptyjax as pj
from benchmarks.cases import scoring
from ptyjax.cli.main import main
from ptyjax.design.information import frequencies, information
from ptyjax.design.specimens import RINGS, Ensemble

LIGHT = dict(energy="8keV", detector=32, pixel_size="20nm", semi_angle="1.4mrad", step="80nm", field="1.1um")
FLAGS = "--energy 8keV --detector 32 --pixel-size 20nm --semi-angle 1.4mrad --step 80nm --field 1.1um --spiral"


def experiment(**changes):
    return pj.Experiment(**LIGHT | dict(dose="2/nm2", defocus="-50um", spiral=True) | changes)


def test_the_probe_is_that_of_focused_probe():
    expected = pj.focused_probe(32, 2e-8, 1.5498e-10, 1.4e-3, -5e-5)
    assert abs(np.vdot(experiment().probe(), expected)) > 0.98


def test_the_information_against_differences_of_frames(rng):
    """With a step too fine for aliases, and the amplitude known, it is Σ (∂I)² / I for one ripple."""
    beam = pj.Experiment(
        voltage="80kV", detector=16, pixel_size="0.3A", semi_angle="25mrad", step="0.01A", dose="1/A2", defocus="3nm"
    )
    patch, probe = np.exp(0.5j * rng.normal(size=(16, 16))), np.asarray(beam.probe())
    known = Ensemble(np.tile(patch, (8, 1, 1)), np.full((2, len(RINGS)), 1e-9))
    found = jax.jit(information)(beam, known, 1.0, np.zeros((16, 16)))
    for q, share in zip(frequencies((16, 16)), found, strict=True):
        angle, total = 2 * np.pi * np.tensordot(q, np.indices((16, 16)), 1), 0
        for ripple in (np.cos(angle), np.sin(angle)):
            up, down = (ref.frames(patch * np.exp(way * ripple), probe, [[0, 0]], (16, 16)) for way in (1e-4j, -1e-4j))
            total += np.sum(((up - down) / 2e-4) ** 2 / (up + down) * 2)
        assert share == pytest.approx(total / 4, rel=2e-3)


def test_gradients_against_differences(rng, double):
    first, plate = experiment(detector=16, astigmatism="5um", defocus="-20um", spiral=False), rng.normal(size=(3, 3))

    def error(t):
        changed = {name: getattr(first, name) * (1 + t[n]) for n, name in enumerate(("defocus", "step", "semi_angle"))}
        return pj.predict_error(first.replace(**changed, phase_plate=plate * (1 + t[3])), "chip")

    both = jax.jit(jax.value_and_grad(error))
    differences = [(both(t)[0] - both(-t)[0]) / 2e-6 for t in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(np.zeros(4))[1], differences, rtol=1e-4)


@pytest.mark.long
def test_design_simulate_reconstruct_and_design_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    vary = "--vary defocus=-1mm:0nm step=80nm:200nm"
    assert main(f"design {FLAGS} --dose 2/nm2 --specimen chip {vary} -o best.json".split()) == 0
    best = json.loads((tmp_path / "best.json").read_text())
    assert best["predicted_error"] < best["predicted_error_before"] and 8e-8 <= best["step"] * 1.0001 <= 2.001e-7
    assert 0 < -best["defocus"] * 2 * 1.4e-3 < 32 * 2e-8, "the probe must fit its window"
    assert (tmp_path / "best.png").exists()

    assert main("simulate best.json -o scan.npz --seed 1".split()) == 0
    assert main("reconstruct scan.npz -o result.npz -q".split()) == 0
    scan = dict(np.load("scan.npz"))
    fine = functools.reduce(
        lambda x, axis: signal.resample(x, 2 * x.shape[axis], axis=axis), (0, 1), np.angle(scan["truth"])
    )
    case = dict(truth=fine[None], true_positions=scan["true_positions"] + 16, true_pixel=0.5)
    assert 0.6 < best["predicted_error"] / scoring.phase_error(case, dict(np.load("result.npz"))) < 1.5

    again = pj.design_experiment(pj.load_result("result.npz"), {"defocus": ("-1mm", "0nm"), "step": ("80nm", "200nm")})
    for name in ("dose", "semi_angle", "wavelength"):
        assert getattr(again.experiment, name) == pytest.approx(float(getattr(experiment(), name)), rel=0.15)
    assert again.before == pytest.approx(best["predicted_error"], rel=0.3)


@pytest.mark.parametrize(
    ("changes", "vary", "cause"),
    [
        ({}, {"defocus": ("1um", "0nm"), "step": ("80nm", "99nm")}, "contradict each other"),
        ({}, {"defocus": ("1mm", "2mm"), "step": ("80nm", "99nm")}, "nothing within these limits can be sampled"),
        ({"dose": "1/um2"}, {"defocus": ("-1mm", "0nm"), "step": ("80nm", "99nm")}, "dose is too low"),
        ({}, {"colour": (0, 1)}, "'colour' cannot be varied"),
        ({}, {"step": ("0nm", "9nm")}, "'step' must be positive"),
        ({}, {"phase_plate": 1}, "'phase_plate'"),
    ],
)
def test_a_design_that_cannot_work_says_why(changes, vary, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.design_experiment(experiment(**changes), vary, "chip")


def test_a_window_for_an_open_masked_scan_at_the_detectors_own_size():
    scan = pj.Scan([0, 1, 3, 4, 6, 7, 9, 10, 12], mask=np.arange(8) == 3)
    draw = functools.partial(pj.random_object, shape=20)
    design = pj.design_window(ref.gaussian(8), draw, dose=1e3, scan=scan, frequencies=8, steps=40, batch=2)
    assert design.gain > 1.15 and np.linalg.norm(design.window) == pytest.approx(1)


def test_a_design_is_the_same_from_any_range():
    first = pj.Experiment(
        energy="8keV", detector=32, pixel_size="20nm", semi_angle="1.4mrad", step="160nm", dose="2/nm2"
    )
    narrow, wide = (pj.design_experiment(first, {"defocus": ("0um", most)}, "chip") for most in ("200um", "5mm"))
    assert narrow.gain > 1.2
    np.testing.assert_allclose(wide.after, narrow.after, rtol=0.01)
