"""What `fit` says of its answer."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..status import Status, worst_of

_ADVICE = {
    Status.NOT_FINITE: "The misfit is not finite. Look for NaN in what 'build' returns, and in its gradient.",
    Status.UNFINISHED: "The fit had not converged when its passes ran out. Go on from these parameters, or allow more.",
    Status.UNRELIABLE: "The frames hold too little signal for so many unknowns. Use a higher dose, or add a prior.",
    Status.ABOVE_NOISE: (
        "The model does not explain the frames. It lacks something, or the fit is in a wrong minimum: try other first "
        "parameters, such as those of the default solver's result."
    ),
}


class FitReport(eqx.Module):
    """How well the answer of `fit` explains the frames. Under `jax.vmap` every array gains the batch axis."""

    status: Int[Array, ""]
    """The bits of `Status`; 0 is OK. `message` puts them into words."""
    residual: Float[Array, ""]
    """‖√model − √counts‖ / ‖√counts‖."""
    noise_ratio: Float[Array, ""]
    """The RMS of model − counts over the noise. About 1 when nothing more can be fitted."""
    unexplained: Float[Array, ""]
    """Of what differs from frame to frame, noise aside, the share that the model misses."""
    passes: Int[Array, ""]
    """Those of L-BFGS."""

    @property
    def message(self) -> str:
        """The status in words. For a batch, the first warning that holds for any member."""
        status = worst_of(self.status)
        if status:
            return next(advice for flag, advice in _ADVICE.items() if flag in status)
        is_at_noise = np.max(np.asarray(self.noise_ratio)) < 1.2
        return "The fit reached the noise." if is_at_noise else "The fit explains the frames."
