"""`godambe`: the covariance of the estimates, by whichever method is valid."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from loosjax.backend import Array, ArrayLike, Float
from loosjax.errors import FitWarning, InputError, unknown
from loosjax.inference.constraints import Names
from loosjax.inference.parallel.placement import Devices, Placement
from loosjax.inference.uncertainty.sandwich import Godambe, assemble, negative_variance
from loosjax.inference.uncertainty.setting import Setting, untangled
from loosjax.inference.uncertainty.simulation import Draws, simulate, spread_factors
from loosjax.models import Key, Model
from loosjax.objectives import (
    USUAL,
    Holdout,
    ScoreArgument,
    are_many,
    derivatives,
    objective_for,
    own_terms,
    variability,
)

METHODS = ("auto", "replicates", "local", "simulation", "fisher")
_LARGEST_FALLBACK = 500_000
"""A larger field is not simulated unasked: drawing it may need more than all memory."""


def godambe(
    model: Model,
    y: ArrayLike | None = None,
    score: ScoreArgument = USUAL,
    method: str = "auto",
    *,
    holdout: Holdout | None = None,
    c: float | None = None,
    fixed: Names = (),
    replicates: int | None = None,
    simulations: int | None = None,
    key: Key = 0,
    device: Devices = None,
    chunk: int | None = None,
    distributed: bool = False,
) -> Godambe:
    """The asymptotic covariance of the estimates, at the model's parameter values.

    With g the gradient of an observation's score, `method` estimates J as

    - "replicates": Σᵣ gᵣgᵣᵀ over the replicates' summed gradients. It needs many
      independent replicates, but not a true model.
    - "local": Σ gᵢgⱼᵀ over i = j and neighbours i ~ j. It needs a true Markov model,
      and one field is enough.
    - "simulation": the mean over fields drawn from the model, as is K. It needs a true
      model, but no data: y only lends its shape and its gaps.
    - "fisher": −K, which holds for the likelihood of a true model.
    - "auto": "fisher" for the likelihood, else "replicates" if there are at least 30,
      else "local" if it is valid, else "simulation".

    Without y, the covariance is for `replicates` complete replicates (one by default).
    `simulations` is how many fields to draw from the seed or JAX key `key`: by default
    200 to 4,000, fewer for larger fields. The other arguments are as in `fit`.
    """
    objective = objective_for(model, score, c, holdout)
    if y is not None and replicates is not None:
        raise InputError("y sets the number of replicates. Give y or replicates.")
    model, M = untangled(model, fixed)
    with (placement := Placement.of(device, chunk, distributed)).active():
        if y is None:
            setting = Setting.of_shape(model, replicates, objective, fixed)
        else:
            setting = Setting.of_data(model, y, objective, fixed, placement)
        axes = np.eye(len(setting.free))[:, setting.free]
        names = setting.names
        result = sandwich(setting, axes, names, method, Draws.of(simulations, key))
    if (np.eye(len(M)) != M).any():
        result = _restored(result, M)
    if negative := np.array(names)[np.diagonal(result.covariance) <= 0].tolist():
        notes = (*result.warnings, negative_variance(negative))
        result = dataclasses.replace(result, warnings=notes)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _restored(found: Godambe, M: Float[Array, "free free"]) -> Godambe:
    """The sandwich for θ = Mθ′, from that for θ′."""
    inverse = np.linalg.inv(M)
    return dataclasses.replace(
        found,
        covariance=M @ found.covariance @ M.T,
        J=inverse.T @ found.J @ inverse,
        K=inverse.T @ found.K @ inverse,
    )


def sandwich(
    setting: Setting,
    axes: Float[Array, "size axes"],
    names: Sequence[str],
    method: str,
    draws: Draws,
) -> Godambe:
    """The sandwich for the coordinates x in θ = θ₀ + axes @ x."""
    chosen, reason = _choose(method, setting, len(names))
    observed = setting.observed
    if observed is not None and chosen != "simulation":
        K = axes.T @ observed.total(derivatives)[2] @ axes
        J = -K if chosen == "fisher" else observed.total(variability, axes.T, chosen)
        result = assemble(np.asarray(J), K, names, chosen, reason)
        if chosen == "replicates":
            return dataclasses.replace(result, replicates=observed.surface.replicates())
        if not (method == "auto" and chosen == "local" and _indefinite(result.J)):
            return result
        reason = "the local estimate of J was not positive definite"
        if setting.model.size > _LARGEST_FALLBACK:
            return result  # whose negative variances draw a warning

    slopes = np.any(axes[setting.model.layout().of_mean], axis=0)
    if method != "auto" or slopes.sum() < 2:
        observed = None  # the data's spread then plays no part
    directions = axes.T[slopes & (observed is not None)]
    J, K, drawn = simulate(setting, axes, directions, draws)
    factors = np.ones(len(J))
    if observed is not None:
        factors[slopes] = spread_factors(observed.total(own_terms, directions), drawn)
    if (factors != 1).any():
        reason += "; those of slopes follow the data's own spread"
    return assemble(J * np.outer(factors, factors), K, names, "simulation", reason)


def _choose(method: str, setting: Setting, parameters: int) -> tuple[str, str]:
    """The method that "auto" stands for, or the one given if it can work; and why."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    observed = setting.observed
    asked = "it was asked for"
    if method == "simulation" or (observed is None and method == "auto"):
        return "simulation", "there is no data" if method == "auto" else asked
    if observed is None:
        raise InputError(f"Method {method!r} needs data. Give y, or use 'simulation'.")
    count = observed.surface.replicates()
    if method == "replicates" and count <= parameters:
        raise InputError(
            f"Method 'replicates' needs more replicates than the {parameters} "
            f"parameters, and the data has {count}. Use method='auto'."
        )
    if setting.objective.has_fisher_identity and method != "replicates":
        return "fisher", f"the score is the {setting.objective.name}"
    if method == "fisher":
        raise InputError(
            "Method 'fisher' holds only for score='likelihood'. Use 'auto'."
        )
    links = observed.surface.prepared.links
    if method == "local" and links is None:
        raise InputError(
            "Method 'local' needs a Markov field that is observed directly: with "
            "noise, every pair of observations interacts. Use method='simulation'."
        )
    if method != "auto":
        return method, asked
    if are_many(count, parameters):
        return "replicates", f"there are {count:,} replicates"
    if links is None:
        return "simulation", "there are few replicates, and the data is not Markov"
    if links.roughness(count) > 0.15:
        return "simulation", "there are few replicates and few blocks"
    return "local", f"there are few replicates, and {links.reason}"


def _indefinite(J: Array) -> bool:
    if not (np.isfinite(J).all() and J.size):
        return False
    size = np.sqrt(np.abs(np.diagonal(J))) + np.finfo(float).tiny ** 0.25
    return bool(np.linalg.eigvalsh(J / np.outer(size, size)).min() < 0)
