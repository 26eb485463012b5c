"""From a fit to a result, in the data's units and with a status."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..descent.coverage import overlap
from ..descent.fit import Fit, has
from ..diagnostics.noise import Noise, likelihood_words
from ..diagnostics.prediction import Prediction
from ..diagnostics.residuals import Residuals, add_residuals
from ..diagnostics.status import Evidence, Status, status_of
from ..instruments.instrument import Image
from ..model.effect import Waves, rows_of
from ..model.forward import to_stored
from ..model.propagation import FarField, edge_share
from ..numerics.compiling import in_precision, namespace, on_device, without_slopes
from ..numerics.elementary import divide, norm, sqrt
from ..numerics.implicit import fix_global_phase
from ..stages.inversion import has_all_lags
from .fits import compact, lit_probe
from .job import Job
from .result import OWN_FIELDS, Result, is_finite, narrowed

# One frame in so many counts among the worst. They stand apart at this many times the typical misfit.
_WORST_ONE_IN, _FEWEST_WORST, _FAR_WORSE = 16, 8, 3.5


def examined(job: Job, fit: Fit, judged: Prediction | None, on_sample: bool = False) -> tuple[Image, Evidence]:
    """The settled fit, and what speaks for and against it. Unless it was `judged` already, seen frames must do."""
    image = job.image(fit)
    fit, problem, held_out = image.fit, job.problem, judged is not None and bool(job.held_out.any())
    if on_sample:
        left = jax.device_get(job.call(add_residuals, None, job.frames.sample, fit, hastily=True))
    else:
        left = jax.device_get(job.frames.run(add_residuals, None, fit, hastily=job.is_small))
    noise = job.noise(fit)
    judged = judged or job.predicts(fit, np.flatnonzero(~job.held_out), noise)
    is_coarse = isinstance(problem.scan.propagator, FarField) and not has_all_lags(
        problem.detector, problem.window_shape
    )
    shared = overlap(image.dose, fit.estimate.probe, (fit.geometry.light > 0).sum())
    found = Evidence(
        left,
        noise,
        judged,
        held_out,
        worst=_of_worst(job, fit, left, noise) if held_out else 0 * judged.unexplained,
        fixed_probe=not job.plan.free_probe,
        contradicted=bool(job.instrument.doubt()),
        overlap=shared ** (1 / image.lit.ndim) / job.instrument.least_overlap,
        information=judged.information * len(job.chosen) / image.lit.sum(),
        at_edge=is_coarse * edge_share(fit.estimate.probe, problem.detector),
    )
    return image if job.is_traced else image._replace(fit=compact(fit)), found


def _of_worst(job: Job, fit: Fit, left: Residuals, noise: Noise) -> Float[Array, ""]:
    """Held-out frames lie inside the scan and are few, so they can miss a part of it that is wrong."""
    misfits = divide(*left.frames)
    worst = np.argsort(-misfits)[: max(len(job.chosen) // _WORST_ONE_IN, _FEWEST_WORST)]
    if not misfits[worst].mean() > _FAR_WORSE * np.median(misfits[: len(job.chosen)]):
        return np.zeros((), misfits.dtype)  # type: ignore[return-value]
    return job.predicts(fit, worst, noise).unexplained


def as_result(
    job: Job, image: Image, found: Evidence, words: tuple[str, ...] = (), status: int = 0, **more: Any
) -> Result:
    """Outside `jax.jit` it lacks the margin that was not used, and says what was chosen."""
    (fit, positions, _, lit), setting, count = image, job.setting, len(job.chosen)
    xp, unit, (left, noise, judged, *_) = namespace(image), setting.unit, found
    waves, effects = fit.estimate.waves, fit.estimate.effects
    entries: dict[str, Any] = {}
    for effect in effects:
        own, waves = rows_of(effect, slice(count)).on_save(waves, setting)
        entries |= own
    used, places, seen = without_slopes((fit.geometry.light[:count] > 0, positions, waves))
    if "frame_scale" in entries or not (job.is_traced or used.all()):
        entries["frame_scale"] = entries.get("frame_scale", 1) * used.astype(unit.dtype)
    slices, probe = _in_units(job, waves, lit, has(fit, "on_object"))
    if not (job.is_traced or setting.scan.periodic) and np.isfinite(places).all():
        corners = np.asarray(fit.geometry.corners)[:count]
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        covered = tuple(map(slice, low, high + probe.shape[1:]))
        slices, lit, positions = slices[:, *covered], lit[covered], positions - low
    fields: dict[str, Any] = {
        "object": slices.prod(axis=0),
        "slices": slices if len(slices) > 1 else None,
        "probe": probe,
        "positions": positions,
        "lit": lit,
        "misfit": left.misfit,
        "history": left.residual[None],
        "residual": left.residual,
        "residual_by_frame": sqrt(divide(*left.frames[:, :count])),
        "residual_by_pixel": to_stored(sqrt(unit * divide(*left.pixels)), setting.scan),
        "noise": unit * xp.sqrt(noise.read_variance + noise.gain),
        "noise_ratio": noise.ratio,
        "read_noise": unit * xp.sqrt(noise.read_variance),
        "gain": unit * noise.gain,
        "unexplained": judged.unexplained,
        "status": status_of(found) | int(status),
        "pixel_size": setting.scan.pixel_size,
        "wavelength": setting.scan.wavelength,
        "effects": {name: value for name, value in entries.items() if name not in OWN_FIELDS},
        "solver": "Auto",
        "_zero_first": isinstance(setting.scan.propagator, FarField) and not setting.scan.centered,
        "_detector": job.problem.detector,
    } | {name: entries.get(name) for name in OWN_FIELDS}
    result = Result(**fields | more)
    if not job.is_traced:
        said = [
            "probe refined" if job.plan.free_probe else "probe fixed",
            *words,
            *(e.on_report(seen) for e in without_slopes(effects)),
        ]
        choices = (
            (*filter(None, said), *likelihood_words(*without_slopes((fit.likelihood, job.seen))))
            if result.solver == "Auto"
            else ()
        )
        misses = int(without_slopes(result.status)) & Status.ABOVE_NOISE
        cause = found.sign_warning if found.sign_warning and not misses else _likeliest_cause(job, result.solver, found)
        result = dataclasses.replace(result, choices=choices, _cause=cause)
        result = dataclasses.replace(
            result, **job.instrument.findings(narrowed(held)) if is_finite(held := without_slopes(result)) else {}
        )
    return on_device(in_precision(result, unit.dtype))


def _likeliest_cause(job: Job, solver: str, found: Evidence) -> str:
    """Of a fit that misses the frames: what the solver was not free to find out."""
    causes = [
        job.instrument.doubt(),
        f"{solver} fits the object alone: try the default solver." * (solver != "Auto"),
        "The probe may not be exact: try without --fixed-probe."
        * (not (job.plan.free_probe or job.problem.scan.periodic)),
        job.instrument.stated_by_flag(),
        job.instrument.usual_cause(),
        "A part of the scan fits far worse than the rest: check that frames and positions are in step."
        * bool(without_slopes(found.is_wrong_in_part)),
        "It fits only once each frame has numbers of its own, which can hide wrong positions: check their order."
        * bool(without_slopes(found.is_explained_away)),
        "A flag has ruled out an effect that the frames may need: try without it." * job.plan.forbids,
        "The slices may be too few: try more." * bool(job.plan.stacks),
    ]
    return next(filter(None, causes), "")


def _in_units(job: Job, waves: Waves, lit: Any, constrained: bool) -> Waves:
    """A fixed probe is returned as it was given. Otherwise the object's mean amplitude is 1 where it is lit."""
    xp, (x, probe), counts = namespace(waves), waves, job.setting.unit**0.5
    if job.plan.free_probe:
        size: Float[Array, ""] = 1 / xp.mean(sqrt(abs(x.prod(axis=0)) ** 2), where=lit)
        probe = probe * (counts / size)
    else:
        probe = job.problem.probe
        size = norm(lit_probe(job, probe)) * counts / job.problem.units()[1]
    x = x if constrained else xp.stack([fix_global_phase(one, lit) for one in x])
    return Waves(x * size ** (1 / len(x)), probe)
