"""The CPU kernel against XLA. With PTYJAX_NEEDS_KERNEL=1, as in CI, its absence is a failure."""

import dataclasses
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import ptyjax as pj
from ptyjax.cli.main import main
from ptyjax.kernel import calls
from ptyjax.model import kernel_check
from ptyjax.model.backends import Scene, Wanted, expected_frames, misfit_and_gradients, suits_kernel
from ptyjax.model.exposure import Exposure
from ptyjax.model.likelihood import Batch, Likelihood
from ptyjax.numerics.pairs import as_pairs

SIDES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 18, 20, 22, 25, 27, 32, 39, 40, 45, 48, 49, 62, 64]


@pytest.fixture(autouse=True)
def _kernel():
    if reason := kernel_check.obstacle():
        (pytest.fail if os.environ.get("PTYJAX_NEEDS_KERNEL") else pytest.skip)(reason)


class DeadTime(pj.Effect):
    time: jax.Array

    def on_frames(self, frames):
        return frames / (1 + self.time * frames)


def random_case(seed):
    """Each feature is present in about half of the cases."""
    rng = np.random.default_rng(seed)
    window = tuple(rng.choice(SIDES[2 * (seed > 0) :], 2).tolist())
    frames, modes, slices, beams, each = rng.integers(1, [24, 4, 4, 3, 3]).tolist()
    near, padded = seed % 3 == 1, seed % 6 == 2
    detector, slices = (tuple(2 * n for n in window), 1) if padded else (window, slices)

    def maybe(size, *shape, always=False):
        return size * rng.normal(size=shape) if always or (rng.random() < 0.6 and not padded) else None

    shots, room = (frames, beams * each), rng.integers(0, 9, 2)
    exposure = Exposure(
        ref.white(rng, (modes, *window)) * (np.arange(modes) < 2)[:, None, None],
        rng.uniform(0.5, 1.5, shots) * ((rng.random(shots) < 0.8) | (np.arange(shots[1]) == 0)),
        *(maybe(size, *shots, 2) for size in (1.0, 5.0, 1.0)),
        *(maybe(size, 2, always=True) if slices > 1 else None for size in (5.0, 1.0)),
        maybe(0.4, 2, 2),
        rng.random(detector) if rng.random() < 0.5 else None,
    )
    exposure = exposure._replace(haze=np.linspace(0.2, 2, frames) if seed % 2 else None)
    counts = rng.exponential(2, (frames + 2, *detector)) - 0.3
    counts[rng.random(counts.shape) < 0.1] = np.nan
    batch = Batch(counts, rng.integers(-1, frames + 2, frames).clip(np.arange(frames) * -1), np.arange(frames) * 7)
    likelihood = Likelihood(seed // 2 % 3, 0.1, rng.choice([3.0, np.inf]))
    x, corners = ref.white(rng, (slices, *(window + room))), rng.integers(-2, room + 3, (frames, beams, 2))
    propagator = pj.NearField(1.0, 3.0, np.array([1.0, 1.3])) if near else pj.FarField()
    scene = Scene(exposure, propagator, detector, [DeadTime(np.array(0.05))] * (seed % 4 == 3))
    return jax.tree.map(jnp.asarray, (as_pairs(x), corners, scene, likelihood, batch))


@eqx.filter_jit
def everything(x, corners, scene, likelihood, batch, has_kernel):
    gradients = misfit_and_gradients(x, corners, scene, has_kernel, likelihood, batch, x, Wanted())
    sums, in_object, in_scene = gradients
    return expected_frames(x, corners, scene, has_kernel), sums, in_object, in_scene.exposure, in_scene.effects


@pytest.mark.parametrize("seed", range(int(os.environ.get("PTYJAX_KERNEL_CASES", 12))))
def test_values_and_gradients_are_those_of_xla(seed):
    arrays = random_case(seed)
    assert suits_kernel(arrays[2])
    own, other = (jax.tree.leaves_with_path(everything(*arrays, has_kernel)) for has_kernel in (True, False))
    size = max(np.abs(values).max() for _, values in other[2:])  # A gradient that cancels is left with their rounding.
    for (name, found), (_, expected) in zip(own, other, strict=True):
        assert np.abs(found - expected).max() <= 1e-4 * np.abs(expected).max() + 1e-5 * size, name


@pytest.mark.parametrize("shape", [(7, 127), (77, 124), (130, 169)])
def test_sides_with_other_prime_factors(rng, shape):
    x, shots = ref.white(rng, (1, *shape)).astype("c8"), np.eye(7, dtype="f4")[None, 6:]
    optics = calls.Optics(as_pairs(0 * x + 1), shots, np.zeros((2, 7), "f4"), None, None, None)
    found = calls.frames(as_pairs(x), np.zeros((1, 1, 2), "i4"), optics, False)
    np.testing.assert_allclose(found, abs(np.fft.fft2(x, norm="ortho")) ** 2, atol=1e-4)
    assert calls.takes(shape) and not calls.takes((131, 8))


def test_gradients_that_are_not_wanted_change_no_other():
    x, corners, scene, likelihood, batch = random_case(0)
    scene = dataclasses.replace(scene, exposure=scene.exposure._replace(shift=None, focus=None))
    whole, bare = (
        misfit_and_gradients(x, corners, scene, True, likelihood, batch, x, Wanted(w, w)) for w in (True, False)
    )
    for found, expected in zip(jax.tree.leaves(bare[:2]), jax.tree.leaves(whole[:2]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_wild_positions_stay_inside_and_wrong_shapes_are_refused():
    x, probe = (as_pairs(jnp.ones(shape, np.complex64)) for shape in ((1, 9, 9), (1, 6, 6)))
    shots = jnp.zeros((3, 1, 7)).at[:, 0, 6].set(1).at[2, 0, :2].set(jnp.array([np.nan, np.inf]))
    optics = calls.Optics(probe, shots, jnp.zeros((2, 7)), jnp.zeros((2, 3)), jnp.zeros((6, 6)), jnp.ones(3))
    corners = jnp.array([[[-(2**31), 2**31 - 1]], [[2**31 - 1, -5]], [[0, 0]]], np.int32)

    def gradients(x=x, corners=corners, optics=optics, rows=(0, 0, -1), distance=0):
        data = jnp.zeros((1, 6, 6)), jnp.array(rows), jnp.zeros(3)
        return np.asarray(
            calls.gradients(x, corners, optics, False, data, (1, 9e9), (distance, 1, 1), as_pairs(0j * x.re))[1].re
        )

    lit = np.abs(gradients()[0]) > 0.1
    assert lit[:6, 3:].all() and lit[3:, :6].all() and not lit[:3, :3].any()
    assert np.isnan(calls.frames(x, corners, optics, False)).any(axis=(1, 2)).tolist() == [False, False, True]
    for wrong in (
        dict(x=as_pairs(jnp.ones((1, 5, 9), np.complex64))),
        dict(corners=corners[:2]),
        dict(optics=optics._replace(background=jnp.zeros((6, 5)))),
        dict(optics=optics._replace(probe=as_pairs(jnp.ones((1, 7, 6), np.complex64)))),
        dict(optics=optics._replace(haze=jnp.ones(2))),
        dict(rows=(0, 1, 0)),
        dict(distance=4),
    ):
        with pytest.raises((RuntimeError, ValueError), match="do not agree"):
            gradients(**wrong)


DIGEST = """
import os, sys, zlib
if sys.argv[1] == "one":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, test_kernel as own
own.kernel_check.obstacle()
found = jax.tree.leaves(own.everything(*own.random_case(5), True))
print(own.kernel_check.back_end(), [zlib.crc32(np.asarray(v).tobytes()) for v in found])
"""


def digest(cores, **environment):
    words, more = [sys.executable, "-c", DIGEST, cores], {"PYTHONPATH": os.path.dirname(__file__)} | environment
    return subprocess.run(words, env=os.environ | more, capture_output=True, text=True, check=True).stdout


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="a process cannot be held to one core here")
def test_one_core_gives_the_same_bits_as_all():
    assert "CPU kernel" in (alone := digest("one")) and alone == digest("all")


def test_the_instructions_that_every_cpu_has_pass_their_check():
    assert "CPU kernel, baseline" in digest("all", PTYJAX_KERNEL="baseline")


def test_a_kernel_that_disagrees_is_not_used(monkeypatch):
    monkeypatch.setattr(kernel_check, "_by_kernel_and_numpy", lambda *_: [np.ones(3), np.array([1, 1, 1.01])])
    assert "disagrees" in kernel_check.obstacle.__wrapped__()


def test_a_fit_without_the_kernel_is_the_same_and_says_so(tmp_path):
    scan, results = str(tmp_path / "scan.npz"), []
    assert main(["simulate", "-o", scan, *"--shape 48 48 --size 16 --frequencies 16 --step 3 --dose 1e6".split()]) == 0
    for kernel in ("", "0"):
        words = [
            sys.executable,
            "-m",
            "ptyjax",
            "reconstruct",
            scan,
            "-o",
            tmp_path / "r.h5",
            "--fixed-probe",
            "--json",
        ]
        own = os.environ | {"PTYJAX_KERNEL": kernel, "XDG_CACHE_HOME": str(tmp_path)}
        said = json.loads(subprocess.run(words, env=own, capture_output=True, check=True).stdout)
        assert ("back end" in said["summary"]) == (kernel == "0") and said["status"] == "OK"
        results.append(pj.load_result(tmp_path / "r.h5"))
    assert pj.relative_error(results[0].object, results[1].object, results[0].lit) < 3e-3
