"""Simulated trials of an experiment, with those for training kept apart from those for validation."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PRNGKeyArray

from ..auto.auto import Auto
from ..auto.reconstruct import reconstruct
from ..errors import InputError
from ..model.checks import as_numbers, require_signal
from ..model.coverage import lit_region, scan_dose
from ..model.forward import measure
from ..model.metrics import relative_error
from ..model.noise import add_poisson_noise, noise_level, require_one_noise
from ..model.scan import Scan
from ..numerics.elementary import complex_type
from ..solvers.bound import cramer_rao
from ..solvers.solver import Solver

Objects = Inexact[ArrayLike, "count *shape"] | Callable[[PRNGKeyArray], Inexact[Array, "*shape"]]
Objective = Solver | Literal["bound"]

_VALIDATION_TRIALS = 64
# A scan with more measurements than this stands for several trials.
_MEASUREMENTS = 2**18
# This share of the objects that a user supplies is never trained on.
_HELD_OUT = 0.25


class Trials(eqx.Module):
    """A source of objects and noise. Gaussian noise is set by the `reference` window, so no other window changes it."""

    objects: Complex[Array, "count *shape"] | Callable[[PRNGKeyArray], Inexact[Array, "*shape"]]
    reference: Inexact[Array, "*window"]
    snr: Float[Array, ""] | None
    dose: Float[Array, ""] | None
    scan: Scan | None
    lit: Bool[Array, "*covered"] | None
    """Of the part of an object that an open scan covers."""
    frequencies: int | tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        objects: Objects,
        reference: Inexact[Array, "*window"],
        snr: float | None,
        dose: float | None,
        scan: Scan | None = None,
        frequencies: int | tuple[int, ...] | None = None,
    ) -> None:
        require_one_noise(snr=snr, dose=dose)
        if not isinstance(scan, Scan | None):
            raise InputError(f"'scan' must be a Scan, not {type(scan).__name__}")
        self.scan = scan
        self.frequencies = frequencies
        self.lit = None
        if callable(objects):
            self.objects = objects
        else:
            self.objects = as_numbers("objects", objects)
            if self.objects.ndim != reference.ndim + 1 or len(self.objects) < 2:
                raise InputError(
                    f"'objects' has shape {self.objects.shape}, but must stack two or more objects of {reference.ndim} "
                    "axes, so that some can be held out; or pass a function that draws one from a key"
                )
            for one in self.objects:
                require_signal("objects", one)
        self.reference = reference
        self.snr, self.dose = (None if level is None else jnp.asarray(level, float) for level in (snr, dose))
        self._measure(self._draw(jax.random.key(0), False), reference)
        if scan is not None and not scan.periodic:
            self.lit = jnp.asarray(lit_region(scan_dose(reference[None], scan)))

    def _measure(self, x: Complex[Array, "*shape"], window: Inexact[Array, "*window"]) -> Float[Array, "..."]:
        return measure(x, window, self.scan, frequencies=self.frequencies)

    def _covered(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*covered"]:
        if self.scan is None:
            return x
        shape = self.scan.object_shape(self.reference.shape)
        return jnp.roll(x, -self.scan.origin, range(x.ndim))[*map(slice, shape)]

    def _placed(self, part: Bool[Array, "*covered"], shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
        assert self.scan is not None
        whole = jnp.pad(part, [(0, n - m) for n, m in zip(shape, part.shape, strict=True)])
        return jnp.roll(whole, self.scan.origin, range(part.ndim))

    def _draw(self, key: PRNGKeyArray, held_out: Any) -> Complex[Array, "*shape"]:
        if callable(self.objects):
            x = as_numbers("objects", self.objects(key))
        else:
            split = max(1, int(_HELD_OUT * len(self.objects)))
            ends = jnp.where(held_out, np.array([0, split]), np.array([split, len(self.objects)]))
            x = self.objects[jax.random.randint(key, (), ends[0], ends[1])]
        return x.astype(complex_type(x))

    def at_most(self, trials: int) -> int:
        """So many, or as many fewer as the scan is large."""
        size = jax.eval_shape(lambda: self._measure(self._draw(jax.random.key(0), False), self.reference)).size
        return max(trials // -(-size // _MEASUREMENTS), 1)

    def error(
        self, window: Inexact[Array, "*window"], objective: Objective, key: PRNGKeyArray, held_out: Any = False
    ) -> Float[Array, ""]:
        """The objective on one trial."""
        object_key, noise_key = jax.random.split(key)
        x = self._draw(object_key, held_out)
        noise = None if self.snr is None else noise_level(self._measure(x, self.reference), self.snr)
        if not isinstance(objective, Solver):
            where = None if self.lit is None else self._placed(self.lit, x.shape)
            settings: dict[str, Any] = {"noise": noise, "dose": self.dose, "frequencies": self.frequencies}
            return cramer_rao(x, window, self.scan, where=where, **settings)
        y = self._measure(x, window)
        if noise is not None:
            y = y + noise * jax.random.normal(noise_key, y.shape, y.dtype)
        if self.dose is not None:
            y = add_poisson_noise(noise_key, y, self.dose)
        fixes_probe = isinstance(objective, Auto) and self.lit is not None
        solver = dataclasses.replace(objective, fixed_probe=True) if fixes_probe else objective  # type: ignore[call-arg]
        return relative_error(reconstruct(y, window, solver, scan=self.scan).object, self._covered(x), self.lit)

    def validator(self) -> Callable[..., Float[Array, ""]]:
        """The mean error of a window and an objective, on held-out objects or on others, and at any level of noise.

        One key gives the same objects and noise for every window and solver. The scan is no argument of the program,
        since a cube's calibration sets shapes.
        """
        count = self.at_most(_VALIDATION_TRIALS)

        @eqx.filter_jit
        def mean_error(window: Array, objective: Objective, key: PRNGKeyArray, held_out: Any, level: Any) -> Array:
            at = self if level is None else eqx.tree_at(lambda t: t.snr if t.dose is None else t.dose, self, level)
            return jax.lax.map(lambda k: at.error(window, objective, k, held_out), jax.random.split(key, count)).mean()

        return lambda window, objective, key, held_out, level=None: mean_error(
            window, objective, key, np.array(held_out), level
        )
