import functools

import jax
import numpy as np
import pytest
import reference as ref

import ptyjax as pj
from ptyjax.cli.main import main

WINDOW = ref.gaussian(8)
draw = functools.partial(pj.random_object, shape=64)


@pytest.mark.parametrize(
    ("shape", "size", "within"), [((24,), (4,), 1e-3), ((200,), (5,), 0.05), ((9, 10), (2, 3), 0.05)]
)
def test_bound_against_the_dense_information(rng, shape, size, within):
    x, window = 30 * ref.white(rng, shape), ref.white(rng, size)
    vectors, y = ref.measurement_vectors(window, shape), ref.full_scan(x, window)
    assert pj.cramer_rao(x, window, snr=30) == pytest.approx(
        ref.cramer_rao(vectors, x, np.mean(y**2) / 1e3), rel=within
    )
    assert pj.cramer_rao(x, window, dose=5.0) == pytest.approx(ref.cramer_rao(vectors, x, y / 5), rel=within)


def test_bound_of_an_open_scan(rng):
    x, window = ref.white(rng, 20), ref.white(rng, 4)
    vectors = ref.measurement_vectors(window, (20,)).reshape(20, 7, 20)[1:16:2, :, 1:19].reshape(-1, 18)
    bound = pj.cramer_rao(x, window, pj.Scan(np.arange(1, 16, 2)), noise=0.01)
    assert bound == pytest.approx(ref.cramer_rao(vectors, x[1:19], 1e-4), rel=1e-2)


@jax.jit
@functools.partial(jax.vmap)
def estimated_and_true(x, y):
    result = pj.reconstruct(y, WINDOW)
    return pj.estimate_error(result), pj.relative_error(result.object, x)


@pytest.mark.parametrize("snr", [30, 80])
def test_a_result_estimates_its_own_error(rng, snr):
    estimated, true = estimated_and_true(*ref.trials(rng, 12, (64,), WINDOW, snr))
    assert 0.8 < np.mean(estimated / true) < 1.3


def fresh_error(window, solver, snr=40):
    """The mean error on the reference model, under the noise that the Gaussian window would have."""
    rng = np.random.default_rng(5)
    x = ref.white(rng, (50, 64))
    y = np.stack([ref.full_scan(one, np.asarray(window)) for one in x])
    y += np.sqrt(np.mean(ref.full_scan(x.ravel(), WINDOW) ** 2) / 10 ** (snr / 10)) * rng.normal(size=y.shape)
    return np.mean([ref.error(pj.reconstruct(one, window, solver).object, t) for one, t in zip(y, x, strict=True)])


@pytest.mark.long
def test_a_few_steps_improve_a_poor_epsilon(rng):
    poor = pj.SubspaceCompletion(0.4)
    design = pj.tune_epsilon(ref.gaussian(4), ref.white(rng, (8, 12)), snr=20, solver=poor, steps=20, batch=2)
    assert design.epsilon < 0.3 and design.gain > 1.2


@pytest.mark.long
def test_tuned_epsilon_is_near_the_best():
    design = pj.tune_epsilon(WINDOW, draw, snr=20)
    best = min(fresh_error(WINDOW, pj.SubspaceCompletion(e), 20) for e in np.logspace(-3, -1, 11))
    assert fresh_error(WINDOW, pj.SubspaceCompletion(design.epsilon), 20) <= 1.1 * best
    assert design.gain > 2


@pytest.mark.long
def test_a_free_window_beats_the_gaussian_at_the_same_dose():
    solver = pj.SubspaceCompletion(0.0)
    design = pj.design_window(WINDOW, draw, snr=40, objective=solver)
    assert np.linalg.norm(design.window) == pytest.approx(1, rel=1e-5)
    assert fresh_error(WINDOW, solver) > 20 * fresh_error(design.window, solver)
    assert design.after == pytest.approx(fresh_error(design.window, solver), rel=0.15)


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("real", np.isrealobj),
        ("nonnegative", lambda w: np.isrealobj(w) and (w >= 0).all()),
        ("phase", lambda w: np.allclose(abs(w), 2 * ref.gaussian(4), rtol=1e-5)),
    ],
)
def test_constraints_hold(rng, constraint, holds):
    design = pj.design_window(2 * ref.gaussian(4), ref.white(rng, (8, 12)), snr=30, constraint=constraint, steps=25)
    assert holds(np.asarray(design.window))
    assert design.gain > 1.05


def test_a_family_under_poisson_noise(rng):
    family = functools.partial(pj.gaussian_window, 4)
    design = pj.design_window(0.15, ref.white(rng, (8, 12)), dose=1e3, family=family, steps=25)
    np.testing.assert_allclose(design.window, family(design.parameters), rtol=1e-5)
    assert design.parameters > 0.2
    assert design.gain > 1.2


def test_held_out_objects_are_not_trained_on():
    from ptyjax.design.trials import Trials

    trials = Trials(np.arange(1.0, 9)[:, None] * np.ones(6), jax.numpy.ones(2), 40, None)
    keys = jax.random.split(jax.random.key(0), 200)
    seen = [set(jax.vmap(trials._draw, (0, None))(keys, held)[:, 0].real.tolist()) for held in (True, False)]
    assert seen == [{1, 2}, {3, 4, 5, 6, 7, 8}]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pj.cramer_rao(np.ones(9), np.ones(3)), "exactly one of"),
        (lambda: pj.design_window(WINDOW, draw, snr=40, dose=1), "exactly one of"),
        (lambda: pj.design_window(WINDOW, np.ones((1, 64)), snr=40), "held out"),
        (lambda: pj.design_window(WINDOW, draw, snr=40, constraint="positive"), "'constraint'"),
        (lambda: pj.tune_epsilon(WINDOW, draw, snr=40, solver=pj.BlockPR()), "positive epsilon"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(pj.InputError, match=cause):
        call()


@pytest.mark.long
def test_design_and_compare_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main("design --shape 16 --size 4 --steps 30 --objective bound".split()) == 0
    assert np.linalg.norm(np.load("window.npy")) == pytest.approx(1, rel=1e-5)
    assert main("simulate -o scan.npz --shape 16 --size 4 --object white".split()) == 0
    capsys.readouterr()
    assert main("compare scan.npz --epsilon 0".split()) == 0
    errors = {line.split()[0]: float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[1:-1]}
    assert errors["Auto"] < errors["SubspaceCompletion"] < errors["BlockPR"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"window.png", "compare.png"}


@pytest.mark.long
def test_epsilon_is_tuned_alike_from_any_start():
    def tuned(epsilon):
        objects = functools.partial(pj.random_object, shape=32)
        return pj.tune_epsilon(pj.gaussian_window(8), objects, snr=40, solver=pj.SubspaceCompletion(epsilon), steps=8)

    low, high = tuned(1e-6), tuned(0.3)
    assert min(low.gain, high.gain) > 2
    np.testing.assert_allclose(low.after, high.after, rtol=0.1)
