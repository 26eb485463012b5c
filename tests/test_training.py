"""The guards of the default solver's steps."""

import dataclasses

import numpy as np
import pytest
from scans import small_scan

import ptyjax as pj
from benchmarks.cases import cases
from ptyjax.auto.objectives import from_start
from ptyjax.auto.training import Trainer
from ptyjax.diagnostics.validation import choose_held_out
from ptyjax.instruments.instrument import Start
from ptyjax.instruments.plan import Plan
from ptyjax.optimize.minibatches import new_run
from ptyjax.progress import Stage
from ptyjax.solvers.fit_data import first_look, fit_data
from ptyjax.solvers.problem import pose


@pytest.fixture(scope="module")
def fitted():
    _, probe, scan, counts = small_scan(side=10)
    trainer = Trainer(fit_data(first_look(pose(counts, probe, scan), False), choose_held_out(scan.positions, 0)))
    first = new_run(from_start(trainer.data, Plan(), Start(probe[None])))
    return trainer, first, trainer.until_stalled(first, Stage.MINIBATCHES)


def test_a_round_that_diverges_in_its_second_pass_is_taken_back_though_nothing_came_before(fitted):
    trainer, _, good = fitted
    runs = [trainer.take_round(new_run(good.objective, rate, 1), Stage.MINIBATCHES) for rate in (1.0, 12.0)]
    assert [run.rate for run in runs] == [1, 6]
    np.testing.assert_array_equal(runs[1].objective.model.object, good.objective.model.object)


def test_a_run_that_ends_worse_than_an_earlier_one_gives_way_to_it(fitted):
    trainer, first, good = fitted
    stuck = dataclasses.replace(first, rate=1e-4)
    assert trainer.at_least_as_good(stuck, good, Stage.MINIBATCHES) is good
    poor = trainer.take_round(stuck, Stage.MINIBATCHES)
    assert trainer.wins(trainer.at_least_as_good(first, poor, Stage.MINIBATCHES), poor)


@pytest.mark.long
def test_a_strong_object_is_unwrapped_from_a_checkpoint_of_any_pass():
    rng = np.random.default_rng(0)
    positions = cases.raster((16, 16), 4) + rng.integers(0, 3, (256, 2))
    truth = cases.specimen(rng, 128, 25.0)[:94, :94]
    case = cases.photon_case(rng, truth, cases.defocused_probe(32, 3.0), positions, 1e6)
    scan, solver, kept = pj.Scan(case["positions"], centered=case["centered"]), pj.Auto(fixed_probe=True), []

    def error(**options):
        result = pj.reconstruct(case["intensities"], case["probe"], solver, scan=scan, **options)
        return cases.relative_error(result.object, truth, np.asarray(result.lit))

    whole = error(progress=lambda now: kept.extend([now.snapshot()] if now.passes in (2, 9, 25, 60, 120) else []))
    assert len(kept) > 3 and max(error(start=checkpoint) for checkpoint in kept) < 1.2 * whole < 0.05
