"""The waves that a regular scan cannot tell from its probe."""

import numpy as np
import pytest
import reference as ref
from test_real_scans import NO_TRIALS, beam, blind_error, expose, sample, scan

import ptyjax as pj
from ptyjax.instruments.lattice import unseen_waves


@pytest.mark.parametrize("basis", [[[4.3, 0], [0, 3.7]], [[4, 1.5], [-1.5, 4]], [[5, 2.5], [0, 5]]])
@pytest.mark.parametrize("side", [8, 60])
def test_a_lattice_has_its_reciprocal_and_a_jittered_one_nothing(rng, basis, side):
    places = ref.grid((side, side)) @ np.array(basis, float) + 0.37
    orders = np.round(found := unseen_waves(places) @ np.transpose(basis))
    np.testing.assert_allclose(found, orders, atol=1e-6)
    assert {(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1)} <= set(map(tuple, orders)) and orders.any(axis=1).all()
    assert not len(unseen_waves(places + rng.uniform(0, 2, places.shape)))


def test_lines_with_uneven_points_hide_waves_across_them_only(rng):
    places = ref.grid((12, 12)) * 5.0 + rng.uniform(0, 3, (144, 2)) * [0, 1]
    np.testing.assert_allclose(sorted(unseen_waves(places).tolist()), np.c_[[-0.4, -0.2, 0.2, 0.4], [0] * 4], atol=1e-6)


def test_a_fractional_raster_leaves_no_grid_in_the_image(rng):
    positions, x = ref.grid((14, 14)) * 4.1, sample(rng, 1.0)
    counts, pattern = rng.poisson(expose(x, beam(), positions)), np.exp(0.15j * np.cos(2 * np.pi * np.arange(32) / 4.1))
    result = pj.reconstruct(counts, beam() * pattern, pj.Auto(modes=1, **NO_TRIALS), scan=scan(positions))
    assert blind_error(result, x) < 0.03 and result.noise_ratio < 1.1
