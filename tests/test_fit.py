"""`fit`, and what is built on the open engine: users' solvers, `compare` and `uncertainty`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from scans import small_scan

import ptyjax as pj
from ptyjax.cli.main import main

FIXED = pj.Auto(fixed_probe=True)
X, PROBE, SCAN, COUNTS = small_scan()
INSIDE = np.pad(np.ones(np.subtract(X.shape, 18), bool), 9)


def error(x, truth=X):
    return ref.error(np.asarray(x), truth, INSIDE)


def from_phase(phase):
    return pj.Model(abs(X) * jnp.exp(1j * phase), PROBE, SCAN)


def test_the_phase_alone_is_fitted_at_least_as_well_as_by_the_default_solver():
    log = []
    phase, report = pj.fit(from_phase, np.zeros(X.shape, "f4"), COUNTS, progress=log.append)
    assert error(from_phase(phase).object) < error(pj.reconstruct(COUNTS, PROBE, FIXED, scan=SCAN).object) < 0.03
    assert report.status == pj.Status.OK and report.noise_ratio < 1.1 and report.message == "The fit reached the noise."
    assert log[-1].residual == pytest.approx(float(report.residual)) and [now.passes for now in log[:2]] == [1, 2]


def test_any_pytree_is_fitted_in_any_unit():
    def build(params):
        probe = PROBE * jnp.exp(1j * 1e6 * params["tilt"] * (np.arange(16) - 8))
        return pj.Model(X ** (params["power"] / 1e4), probe, SCAN, background=params["floor"] ** 2)

    first = {"tilt": 5e-8, "power": 8e3, "floor": 1.0, "name": "kept", "count": 3}
    params, report = pj.fit(build, first, COUNTS + np.random.default_rng(0).poisson(9, COUNTS.shape))
    assert abs(params["tilt"]) < 1e-9 and params["power"] == pytest.approx(1e4, rel=0.01)
    assert abs(params["floor"]) == pytest.approx(3, rel=0.05) and (params["name"], params["count"]) == ("kept", 3)


def test_a_model_that_cannot_give_the_frames_is_not_ok():
    _, report = pj.fit(lambda power: pj.Model(X.T**power, PROBE, SCAN), 1.0, COUNTS)
    assert report.status & pj.Status.ABOVE_NOISE and "does not explain" in report.message
    assert pj.fit(from_phase, np.zeros(X.shape, "f4"), COUNTS, passes=2)[1].status & pj.Status.UNFINISHED


@pytest.mark.parametrize("per_scan", [False, True])
def test_two_scans_share_one_object(rng, per_scan):
    probes = jnp.stack([PROBE, PROBE.conj()])
    counts = [rng.poisson(pj.Model(X, probe, SCAN).frames()) for probe in probes]

    def one(x, number):
        return pj.Model(x, probes[number], SCAN)

    build = one if per_scan else lambda x: [one(x, 0), one(x, 1)]
    x, report = pj.fit(build, np.ones_like(X), counts, per_scan=per_scan)
    assert report.status == 0 and error(x) < 0.85 * error(pj.reconstruct(COUNTS, PROBE, FIXED, scan=SCAN).object)


def test_priors_and_penalties_lower_the_error_at_a_low_dose():
    x, probe, scan, counts = small_scan(dose=300)

    def fitted(**options):
        return pj.fit(lambda own: pj.Model(own, probe, scan), np.ones_like(x), counts, **options)[0]

    def roughness(own):
        return 10 * sum(jnp.sum(jnp.abs(jnp.diff(own, axis=axis)) ** 2) for axis in (0, 1))

    smooth = fitted(priors=pj.Smoothness(10.0))
    assert error(smooth) < 0.7 * error(fitted())
    assert error(fitted(penalty=roughness), np.asarray(smooth)) < 0.02


def test_an_optax_optimiser_takes_the_steps_on_minibatches():
    log = []
    phase, _ = pj.fit(from_phase, np.zeros(X.shape, "f4"), COUNTS, optimizer=optax.adam(0.05), progress=log.append)
    residuals = [now.residual for now in log if now.stage == "small batches"]
    assert min(residuals) < 0.5 * residuals[0] and error(from_phase(phase).object) < 0.02


def test_an_optimiser_sees_the_parameters():
    log = []
    pj.fit(
        from_phase,
        np.ones(X.shape, "f4"),
        COUNTS,
        optimizer=optax.adamw(1e-9, weight_decay=1e7),
        passes=1,
        progress=lambda now: log.append(now.snapshot()),
    )
    assert 0.8 < np.mean(log[0]) < 0.95


@pytest.mark.long
def test_a_batch_of_fits_runs_under_jit(rng):
    counts = rng.poisson(np.stack([pj.Model(X**power, PROBE, SCAN).frames() for power in (0.5, 1.0)])).astype("f4")

    def fit(counts):
        return pj.fit(lambda power: pj.Model(X**power, PROBE, SCAN), 0.7, counts)

    powers, reports = jax.jit(jax.vmap(fit))(counts)
    np.testing.assert_allclose(powers, [0.5, 1], rtol=0.01)
    assert reports.status.tolist() == [0, 0]


def test_the_derivative_in_what_build_closes_over(double):
    x, probe, scan, counts = small_scan(side=4, window=8, step=2)

    def fitted(curvature):
        own = probe * jnp.exp(1j * curvature * (np.arange(8) - 4) ** 2)
        return pj.fit(lambda power: pj.Model(x**power, own, scan), 0.9, counts, likelihood="amplitude")[0]

    assert jax.grad(fitted)(0.02) == pytest.approx(float(fitted(0.0201) - fitted(0.0199)) / 2e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "params", "options", "cause"),
    [
        (lambda phase: phase, 0.0, {}, "must return a Model"),
        (from_phase, 3, {}, "no floating-point"),
        (lambda phase: [from_phase(phase)] * 2, 0.0, {}, "2 model"),
        (from_phase, 0.0, dict(priors=pj.PhaseOnly()), "no constraint"),
        (from_phase, 0.0, dict(optimizer=optax.adam), "'optimizer'"),
        (from_phase, np.zeros(X.shape), dict(penalty=abs), "one real number"),
    ],
)
def test_bad_arguments_are_named(build, params, options, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.fit(build, params, COUNTS, **options)


class Descent(pj.Solver):
    steps: int = 150

    def solve(self, model, counts):
        optimizer = optax.adam(0.03)

        def step(carry, _):
            x, state = carry
            gradient = jax.grad(lambda x: pj.misfit(model.replace(object=x), counts))(x)
            update, state = optimizer.update(gradient.conj(), state)
            return (x + update, state), None

        return jax.lax.scan(step, (model.object, optimizer.init(model.object)), length=self.steps)[0][0]


def test_a_users_solver_gets_the_checks_the_status_and_the_comparison():
    solvers = [Descent(), Descent(1), pj.BlockPR(), FIXED]
    comparison = pj.compare(COUNTS, PROBE, solvers, scan=SCAN, truth=X)
    good, early, direct, default = comparison.entries
    assert good.result.status == 0 and good.error < 2 * default.error and good.result.solver == "Descent"
    assert early.name == "Descent 2" and early.result.status & pj.Status.ABOVE_NOISE
    assert direct.result is None and "BlockPR              not run" in str(comparison)
    assert len(pj.plot(comparison).axes) > 8
    with pytest.raises(pj.InputError, match="64"):
        pj.reconstruct(COUNTS[1:], PROBE, Descent(), scan=SCAN)


@pytest.mark.parametrize("dose", [3e3, 3e6])
def test_the_uncertainty_is_the_real_error(dose):
    x, probe, scan, counts = small_scan(side=14, dose=dose)
    result = pj.reconstruct(counts, probe, FIXED, scan=scan)
    lit, sigma = np.asarray(result.lit), np.asarray(pj.uncertainty(counts, result))
    ratio = np.asarray(result.object)[lit] * x[lit].conj()
    errors = np.angle(ratio * ratio.sum().conj())
    assert 0.7 < np.sqrt(np.mean((errors / sigma[lit]) ** 2)) < 1.4
    assert sigma[0, 0] == pytest.approx(np.pi / 3**0.5, rel=1e-3)  # No beam reaches the corner.


def test_the_command_stores_the_uncertainty_and_says_what_it_leaves_out(tmp_path, capsys):
    scan, output = tmp_path / "scan.npz", tmp_path / "r.h5"
    np.savez(scan, intensities=COUNTS, positions=SCAN.positions, probe=PROBE, centered=True, periodic=False)
    assert main(["reconstruct", str(scan), "-o", str(output), "--uncertainty"]) == 0
    assert "leaves out errors of the probe" in capsys.readouterr().out
    result = pj.load_result(output)
    assert result.uncertainty.shape == result.object.shape
    assert "uncertainty of the phase (rad)" in [axes.get_title() for axes in pj.plot(result).axes]


@pytest.mark.long
def test_the_derivative_of_a_fit_that_has_not_converged_comes_with_a_warning():
    def loss(gain):
        def build(phase):
            return pj.Model(gain * abs(X) * jnp.exp(1j * phase), PROBE, SCAN)

        return pj.fit(build, jnp.zeros(X.shape), COUNTS, passes=1, optimizer=optax.sgd(0.0))[0].var()

    with pytest.warns(RuntimeWarning, match="has not converged"):
        jax.grad(loss)(1.0).block_until_ready()
        jax.effects_barrier()


def test_a_comparison_blames_no_solver_for_the_gauge_or_for_the_frames_that_it_keeps_back():
    x, probe, scan, counts = small_scan(side=10)
    blind, direct = pj.compare(counts, probe, [pj.Auto(), pj.BlockPR()], scan=scan, truth=x).entries
    assert pj.relative_error(blind.result.object, x, blind.result.lit) > 0.1 > 2 * blind.error
    assert blind.unseen is not None and "NaN" not in direct.refusal


def test_a_fit_of_other_counts_compiles_nothing(caplog):
    pj.fit(from_phase, np.zeros(X.shape, "f4"), COUNTS)
    with jax.log_compiles():
        pj.fit(from_phase, np.zeros(X.shape, "f4"), COUNTS + (COUNTS > 9))
        jax.jit(lambda: 1234)()
    assert caplog.text.count("Finished XLA compilation") == 1
