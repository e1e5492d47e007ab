"""What a model needs to know about its observation process."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Bool, Float, is_traced, xnp
from loosjax.parameters import Parameter, Parametric


class Family(Parametric):
    """An observation is the mean, plus the field, plus independent Gaussian noise.

    A `Response` is any other kind.
    """

    is_gaussian: ClassVar[bool] = True
    noise_sd: eqx.AbstractVar[Array | None]
    """One for all sites, or one for each. None until a fit finds a start."""

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {}

    @override
    def arguments(self) -> dict[str, object]:
        """The model's arguments that stand for it."""
        return {"noise_sd": self.noise_sd}

    @property
    def sd(self) -> Array:
        """`noise_sd`, once it has a value."""
        assert self.noise_sd is not None
        return self.noise_sd

    @property
    def is_exact(self) -> bool:
        """Whether no observation has any noise."""
        return False

    def variance(self, sites: int) -> Float[Array, " sites"]:
        """The noise variance at each site."""
        return xnp.broadcast_to(xnp.square(self.sd), sites)

    def new_variance(self, at_own_sites: bool) -> Array:
        """The noise variance of a new observation, there or elsewhere."""
        return self.sd**2

    def exact_sites(self, sites: int) -> Bool[np.ndarray, " sites"]:
        """The sites that are known to have no noise, on the host."""
        return np.full(sites, self.is_exact)

    def quieter_than(self, sd: float) -> Bool[np.ndarray, "..."]:
        """The sites whose noise is below this sd, as far as the host can tell."""
        if self.noise_sd is None or is_traced(self.noise_sd):
            return np.zeros((), dtype=bool)
        # Under jit, comparing even a concrete JAX array would give a tracer.
        return np.asarray(np.asarray(self.noise_sd) < sd)

    def observe(self, values: Float[Array, "count sites"], white: Array) -> Array:
        """Observations of these values of the field, given standard normal noise."""
        return values + self.variance(values.shape[1])[None] ** 0.5 * white
