"""Gaussian noise: of a size that is estimated, known site by site, or zero."""

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Bool, Float, Host, as_floats, is_traced
from loosjax.errors import InputError
from loosjax.families.family import Family
from loosjax.parameters import Limit, Parameter, Role, positive_scalar

_NO_NOISE = Limit(
    1e-4,
    "The noise ran to its bound, a ten-thousandth of the data's spread: the field "
    "alone explains the data, which is common. If you know the measurement error, "
    "give noise_sd and name it in `fixed`.",
    relative=True,
    drops_out=True,
)


class Exact(Family):
    """No noise at all."""

    noise_sd: Array

    @property
    @override
    def is_exact(self) -> bool:
        return True

    @override
    def describe(self) -> str:
        return "without noise"

    @override
    def scaling(self) -> dict[str, float]:
        return {}

    @override
    def new_variance(self, at_own_sites: bool) -> Array:
        return np.zeros(())


class GaussianNoise(Family):
    """Noise whose sd is the same at all sites, and is a parameter."""

    noise_sd: Array | None

    @override
    def describe(self) -> str:
        return "with noise"

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {"noise_sd": Parameter(self.noise_sd, True, _NO_NOISE, role=Role.FAMILY)}

    @override
    def scaling(self) -> dict[str, float]:
        return {"noise_sd": 1.0}


class WeightedNoise(GaussianNoise):
    """Noise whose variance is that parameter's square over each site's weight."""

    weights: Float[Array, " sites"]

    @override
    def describe(self) -> str:
        return "with weighted noise"

    @override
    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"weights": self.weights}

    @override
    def variance(self, sites: int) -> Float[Array, " sites"]:
        return self.sd**2 / self.weights

    @override
    def new_variance(self, at_own_sites: bool) -> Array:
        return self.sd**2 / (self.weights if at_own_sites else 1.0)


class KnownNoise(Family):
    """Noise whose sd is given for each site."""

    noise_sd: Array
    _zeros: Host

    def __init__(self, noise_sd: Array) -> None:
        self.noise_sd = noise_sd
        self._zeros = Host(False if is_traced(noise_sd) else noise_sd == 0)

    @override
    def describe(self) -> str:
        return "with known noise"

    @override
    def exact_sites(self, sites: int) -> Bool[np.ndarray, " sites"]:
        return np.broadcast_to(self._zeros.value, sites)

    @override
    def new_variance(self, at_own_sites: bool) -> Array:
        if not at_own_sites:
            raise InputError(
                "Each observation has its own known noise, so that of a new one is "
                "unknown. Give its sd as noise=, or noise=False to predict the field."
            )
        return self.noise_sd**2


def gaussian_of(noise_sd: object, sites: int, weights: Array | None) -> Family:
    """The family that a model's `noise_sd` and `weights` stand for."""
    if weights is not None:
        if np.ndim(noise_sd):  # pyright: ignore[reportArgumentType]
            raise InputError("Known noise needs no weights. Give one or the other.")
        return WeightedNoise(positive_scalar(noise_sd, "noise_sd"), weights)
    if noise_sd is None:
        return GaussianNoise(None)
    sd = check_noise(noise_sd, sites, "noise_sd")
    if not is_traced(sd) and not sd.any():
        return Exact(sd)
    return KnownNoise(sd) if sd.ndim else GaussianNoise(sd)


def check_noise(given: object, sites: int, name: str) -> Array:
    """One standard deviation, or one for each site."""
    sd = as_floats(given, name)
    if sd.shape not in ((), (sites,)):
        raise InputError(
            f"{name} has shape {sd.shape}. Give one standard deviation for all sites, "
            f"or one for each of the {sites:,}."
        )
    if not is_traced(sd) and not ((sd >= 0) & np.isfinite(sd)).all():
        raise InputError(
            f"{name} must be finite and not negative. Where y is missing, any positive "
            "value will do."
        )
    return sd
