"""Whether the status tells right images from wrong ones, on scans that go right and on spoilt ones."""

import itertools

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scoring
from benchmarks.runs.common import NO_TRIALS, arrays, check, run

KINDS = ("zone-plate", "mirrors", "small-focus", "beamstop", "fly-scan")
BY_FRAME = ("intensities", "positions", "true_positions")


def turned(case, rng):
    turn = [lambda v: v[..., ::-1], lambda v: np.swapaxes(v, -1, -2)][rng.integers(2)]
    return case | {key: turn(case[key]) for key in ("intensities", "mask") if key in case}, {}


def miscounted(case, rng):
    """The frames and the positions are out of step. A spiral is then only turned, and its image may be right."""
    count = rng.integers(1, 4)
    rolled = {key: np.roll(case[key], count, axis=0) for key in BY_FRAME}
    return case | {"intensities": rolled["intensities"], "true_places_of_frames": rolled["true_positions"]}, {}


def misplaced(case, rng):
    low, high = case["positions"].min(axis=0), case["positions"].max(axis=0)
    wrong = np.clip(case["positions"] + rng.normal(0, 8, case["positions"].shape), low, high)
    wrong[:2] = low, high
    return case | {"positions": wrong}, {}


def sparse(case, rng):
    return case | {key: case[key][::11] for key in BY_FRAME}, {}


def dim(case, rng, photons=(6, 40)):
    share = rng.uniform(*photons) / case["intensities"].sum(axis=(1, 2)).mean()
    return case | {"intensities": rng.binomial(case["intensities"], share)}, {}


def withheld(case, rng):
    """The stage has a wrong scale and a lag, and the solver may not find that out."""
    low, high = case["positions"].min(axis=0), case["positions"].max(axis=0)
    wrong = case["positions"] + rng.choice([-3, 3], case["positions"].shape)
    return case | {"positions": np.clip(wrong, low, high)}, NO_TRIALS


def whole(case, rng):
    return case, {}


def dimmer(case, rng):
    return dim(case, rng, (1.5e4, 2e4))


def solved(case, options):
    scan = pj.Scan(case["positions"], centered=True, mask=case.get("mask"), wavelength=case["wavelength"])
    return pj.reconstruct(case["intensities"], None, pj.Auto(**options), scan=scan)


def outcome(kind, change, seed):
    case, options = change(cache.instrument_case(kind, seed), np.random.default_rng(seed))
    result = solved(case, options)
    places = [case[key] for key in ("true_positions", "true_places_of_frames") if key in case]
    error = min(scoring.phase_error(case | {"true_positions": each}, arrays(result)) for each in places)
    status = pj.Status(int(result.status))
    second = "" if result.disagreement is None else f", disagreement {result.disagreement:.2f}"
    said = f"noise ratio {result.noise_ratio:.2f}, unexplained {result.unexplained:.3f}{second}"
    print(f"| `{kind}`, {change.__name__}, seed {seed}: {status.name}, {said} | {error:.3f} | |", flush=True)
    return error, not status


def judge(changes, seeds):
    outcomes = [outcome(*run[::-1]) for run in itertools.product(seeds, changes, KINDS)]
    errors, is_ok = map(np.array, zip(*outcomes, strict=True))
    check(f"Of {np.sum(errors > 0.5)} with an error over 0.5, how many are OK", np.sum(is_ok[errors > 0.5]), 0)
    right = errors < 0.1
    check(f"Of {right.sum()} under 0.1, how many are not", np.sum(right & ~is_ok), right.sum() / 20)


def right():
    judge((whole, dimmer, turned), range(3))


def wrong():
    judge((misplaced, sparse, dim, withheld), range(2))


def out_of_step():
    judge((miscounted,), range(4))


if __name__ == "__main__":
    run(__doc__, right, wrong, out_of_step)
