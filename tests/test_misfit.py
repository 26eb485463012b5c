"""`Model` and `misfit`, against NumPy, against XLA and against differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scans import small_scan

import ptyjax as pj


def by_numpy(x, probe, positions):
    """Centred frames, with the probe moved by each position's fraction."""
    frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, probe.shape), indexing="ij"), axis=-1)
    frames = []
    for position in np.asarray(positions, float):
        (row, column), fraction = np.floor(position).astype(int), position % 1
        moved = np.fft.ifft2(np.fft.fft2(probe) * np.exp(-2j * np.pi * frequencies @ fraction))
        patch = x[row : row + len(probe), column : column + probe.shape[1]]
        frames.append(abs(np.fft.fftshift(np.fft.fft2(moved * patch, norm="ortho"))) ** 2)
    return np.array(frames)


def test_frames_are_those_of_numpy(rng):
    x, probe, scan, _ = small_scan()
    scale, background = rng.uniform(0.5, 2, 64), rng.uniform(0, 9, (16, 16))
    model = pj.Model(x, probe, scan, frame_scale=scale, background=background)
    expected = scale[:, None, None] * by_numpy(x, probe, scan.positions) + background
    np.testing.assert_allclose(model.frames(), expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(model.frames([5, 2]), expected[[5, 2]], atol=1e-4 * expected.max())


@pytest.mark.parametrize("likelihood", ["amplitude", "poisson", "gaussian"])
def test_the_misfit_is_its_formula_over_the_measured_pixels(rng, likelihood):
    x, probe, scan, counts = small_scan()
    mask = rng.random((16, 16)) < 0.1
    counts[3, 4] = np.nan
    f, c = by_numpy(x**2, probe, scan.positions), counts.astype(float)
    terms = {
        "amplitude": (f**0.5 - c**0.5) ** 2,
        "poisson": (f - c + c * np.log(np.maximum(c, 1e-30) / f)) / 2,
        "gaussian": (f - c) ** 2,
    }
    model = pj.Model(x**2, probe, pj.Scan(scan.positions, centered=True, mask=mask))
    assert pj.misfit(model, counts, likelihood) == pytest.approx(np.nansum(terms[likelihood][:, ~mask]), rel=1e-3)


@pytest.mark.parametrize("fractional", [True, False])
def test_gradients_are_those_of_plain_autodiff_and_of_differences(rng, fractional):
    x, probe, scan, counts = small_scan(fractional=fractional)
    model = pj.Model(x * np.exp(0.2 * ref.white(rng, x.shape)).astype("c8"), probe, scan)

    def plain(model):
        return jnp.sum((jnp.sqrt(model.frames() + 1e-12) - jnp.sqrt(counts)) ** 2)

    own, other = eqx.filter_grad(pj.misfit)(model, counts), eqx.filter_jit(eqx.filter_grad(plain))(model)
    for name in ("object", "probe", "positions"):
        gradient, value = getattr(own, name), getattr(model, name)
        assert np.linalg.norm(gradient - getattr(other, name)) < 2e-3 * np.linalg.norm(gradient), name
        direction = np.conj(gradient) * (0.003 * np.abs(value).max() / np.abs(gradient).max())
        direction = direction / (np.abs(value).max() if name == "positions" else 1) * 3
        ahead, behind = (pj.misfit(model.replace(**{name: value + way * direction}), counts) for way in (1, -1))
        assert np.sum(gradient * direction).real == pytest.approx(float(ahead - behind) / 2, rel=0.02), name


def test_the_misfit_has_second_derivatives_and_a_batching_rule():
    x, probe, scan, counts = small_scan()

    def misfit(phase):
        return pj.misfit(pj.Model(x**phase, probe, scan), counts)

    gradients = jax.jit(jax.vmap(jax.grad(misfit)))(jnp.array([0.99, 1.01]))
    assert jax.jit(jax.grad(jax.grad(misfit)))(1.0) == pytest.approx(np.diff(gradients)[0] / 0.02, rel=0.02)


def test_fractions_that_are_set_on_a_scan_of_whole_pixels_count():
    x, probe, scan, _ = small_scan(fractional=False)
    moved = scan.positions + np.array([0.3, 0.6])
    model = eqx.tree_at(lambda model: model.positions, pj.Model(x, probe, scan), moved.astype("f4"))
    expected = by_numpy(x, probe, moved)
    for frames in (model.frames(), eqx.filter_jit(pj.Model.frames)(model)):
        np.testing.assert_allclose(frames, expected, atol=1e-4 * expected.max())


def test_patches_beyond_the_object_never_wrap():
    x, probe, scan, _ = small_scan()
    beyond = pj.Scan(scan.positions + 9, centered=True)
    wider = np.pad(x, (0, 1))
    with pytest.raises(pj.InputError, match="outside the object"):
        pj.measure(wider, probe, beyond)
    assert np.isnan(jax.jit(pj.measure)(wider, probe, beyond)).all()
    assert np.isnan(jax.jit(lambda own: pj.Model(x, probe, scan, positions=own).frames())(scan.positions + 9)).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x, probe, scan, counts: pj.Model(x, probe, scan.positions), "must be a Scan"),
        (lambda x, probe, scan, counts: pj.Model(x[:20], probe, scan), "outside the object"),
        (lambda x, probe, scan, counts: pj.Model(x, probe, scan, frame_scale=[1, 2]), "'frame_scale'"),
        (lambda x, probe, scan, counts: pj.Model(x, probe, scan, effects=[pj.effects.Blur]), "instances"),
        (lambda x, probe, scan, counts: pj.misfit(pj.Model(x, probe, scan), counts[1:]), "'counts' has shape"),
        (lambda x, probe, scan, counts: pj.misfit(pj.Model(x, probe, scan), counts, "l1"), "'likelihood'"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(pj.InputError, match=cause):
        make(*small_scan())


def residual_of(model, counts):
    return np.sqrt(np.nansum((np.sqrt(model.frames()) - np.sqrt(counts)) ** 2) / np.nansum(counts))


OFF = dict.fromkeys(("refine_positions", "motion", "varying_probe", "blur", "background", "frame_scale"), False)


@pytest.mark.parametrize(
    ("flags", "truth", "entry"),
    [
        (dict(motion=True), pj.effects.Motion(0.6), "Motion.share"),
        (dict(source=True), pj.effects.Source(0.8), "Source.size"),
        (dict(blur=True, background=True, frame_scale=True), pj.effects.Blur([0.3, 0.1]), "Blur.roots"),
    ],
    ids=["motion", "source", "detector"],
)
def test_an_effect_is_simulated_fitted_by_its_flag_and_rebuilt_from_the_file(rng, tmp_path, flags, truth, entry):
    x, probe, scan, _ = small_scan(side=10, step=2, dose=1e6)
    x = x * np.exp(0.3 * ref.white(rng, x.shape))
    counts = rng.poisson(pj.Model(x, probe, scan, effects=[truth]).frames()).astype("f4")
    plain, result = (
        pj.reconstruct(counts, probe, pj.Auto(fixed_probe=True, **OFF | own), scan=scan) for own in ({}, flags)
    )
    assert result.noise_ratio < 1.15 and result.residual < 0.8 * plain.residual
    assert abs(np.ravel(result.effects[entry])[0]) == pytest.approx(np.ravel(jax.tree.leaves(truth)[0])[0], rel=0.1)
    pj.save_result(result, tmp_path / "r.h5")
    assert residual_of(pj.load_result(tmp_path / "r.h5").model, counts) == pytest.approx(
        float(result.residual), rel=0.01
    )


@pytest.mark.long
def test_tails_are_fitted_by_their_flag(rng):
    x, probe, scan, _ = small_scan(side=10, step=3, window=32, dose=1e6)
    counts = rng.poisson(pj.Model(x, probe, scan, frequencies=16, effects=[pj.effects.Tails()]).frames()).astype("f4")
    first = probe[8:24, 8:24]
    plain, result = (
        pj.reconstruct(counts, first, pj.Auto(modes=1, tails=on, **OFF), scan=scan) for on in (False, True)
    )
    assert result.probe.shape == (1, 32, 32) and result.residual < 0.5 * plain.residual
    assert residual_of(result.model, counts) == pytest.approx(float(result.residual), rel=0.01)


def test_a_tilt_is_fitted_by_its_flag(rng):
    x, probe, scan, _ = small_scan(step=3, dose=1e6)
    scan = pj.Scan(scan.positions, centered=True, pixel_size=1e-8, wavelength=1e-10)
    drift = np.array([0.5, -0.3])
    model = pj.Model(np.stack([x**0.5] * 2), probe, scan, slice_spacing=8e-6, effects=[pj.effects.Tilt(drift)])
    counts = rng.poisson(model.frames()).astype("f4")
    result = pj.reconstruct(counts, probe, pj.Auto(fixed_probe=True, slices=2, thickness=16e-6, tilt=True), scan=scan)
    assert result.noise_ratio < 1.2 and "Tilt.drift" in result.effects
    assert residual_of(result.model, counts) == pytest.approx(float(result.residual), rel=0.01)


def test_the_model_of_the_papers_solvers_has_the_papers_layout(rng):
    x, window = ref.white(rng, 24).astype("c8"), pj.gaussian_window(4)
    y = pj.measure(x, window)
    np.testing.assert_allclose(pj.reconstruct(y, window).model.frames(), y, atol=2e-3 * y.max())
