"""Simulated trials of an experiment, with those for training kept apart from those for judging."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PRNGKeyArray

from ..errors import InputError
from ..model.checks import as_numbers, require_signal
from ..model.forward import measure
from ..model.metrics import relative_error
from ..model.noise import add_poisson_noise, noise_level, require_one_noise
from ..numerics.elementary import complex_type
from ..solvers.auto import reconstruct
from ..solvers.problem import Solver
from .bound import cramer_rao

Objects = Inexact[ArrayLike, "count *shape"] | Callable[[PRNGKeyArray], Inexact[Array, "*shape"]]
Objective = Solver | Literal["bound"]

_JUDGING_TRIALS = 64
# This share of the objects that a user supplies is never trained on.
_HELD_OUT = 0.25


class Trials(eqx.Module):
    """A source of objects and noise. Gaussian noise is set by the `reference` window, so no other window changes it."""

    objects: Complex[Array, "count *shape"] | Callable[[PRNGKeyArray], Inexact[Array, "*shape"]]
    reference: Inexact[Array, "*window"]
    snr: Float[Array, ""] | None
    dose: Float[Array, ""] | None

    def __init__(
        self, objects: Objects, reference: Inexact[Array, "*window"], snr: float | None, dose: float | None
    ) -> None:
        require_one_noise(snr=snr, dose=dose)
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
        measure(self._draw(jax.random.key(0), False), reference)

    def _draw(self, key: PRNGKeyArray, held_out: bool) -> Complex[Array, "*shape"]:
        if callable(self.objects):
            x = as_numbers("objects", self.objects(key))
        else:
            split = max(1, int(_HELD_OUT * len(self.objects)))
            x = jax.random.choice(key, self.objects[:split] if held_out else self.objects[split:])
        return x.astype(complex_type(x))

    def errors(
        self, window: Inexact[Array, "*window"], objective: Objective, keys: PRNGKeyArray, held_out: bool = False
    ) -> Float[Array, " trials"]:
        """The objective on one trial for each key."""

        def trial(key: PRNGKeyArray) -> Array:
            object_key, noise_key = jax.random.split(key)
            x = self._draw(object_key, held_out)
            noise = None if self.snr is None else noise_level(measure(x, self.reference), self.snr)
            if not isinstance(objective, Solver):
                return cramer_rao(x, window, noise=noise, dose=self.dose)
            y = measure(x, window)
            if noise is not None:
                y = y + noise * jax.random.normal(noise_key, y.shape, y.dtype)
            if self.dose is not None:
                y = add_poisson_noise(noise_key, y, self.dose)
            return relative_error(reconstruct(y, window, objective).object, x)

        return jax.lax.map(trial, keys)

    @eqx.filter_jit
    def judge(
        self, window: Inexact[Array, "*window"], objective: Objective, key: PRNGKeyArray, held_out: bool = True
    ) -> Float[Array, ""]:
        """The objective's mean. One key gives the same objects and noise for every window and solver."""
        return self.errors(window, objective, jax.random.split(key, _JUDGING_TRIALS), held_out).mean()
