"""Advice from the standardised leave-out residuals. None depends on units."""

from collections.abc import Callable

import numpy as np
import scipy.special

from loosjax.backend import Array, Float, robust
from loosjax.errors import Advice
from loosjax.inference.solve import Solution

_SAMPLE = 2**17
"""These checks need no more residuals than this."""
_WILD = 4.5
_GROSS = 3.0
"""A wild residual is an outlier if it is also this many times the data's own spread."""
_TIED = 1 / 3
_OVERCONFIDENT = 1.5
"""The standardised residuals' root mean square, beyond which the sds mislead."""


def check_residuals(solution: Solution) -> Advice:
    """Calibration, and independence between the replicates."""
    model = solution.model
    y = np.asarray(solution.y)
    some, error, sd = _sample(solution)
    z = error / sd
    scored = ~np.isnan(z)

    def in_spreads() -> Array:
        centred = (y[:, some] - np.atleast_2d(model.mean())[:, some]).T[scored]
        return error[scored] / (robust.scale(centred - np.median(centred)) or 1.0)

    if not model.family.is_gaussian:
        return _of_another_family(z[scored], _dependence(z))
    advice = _calibration(z[scored], in_spreads, not model.term.at_nodes)
    return advice._replace(warnings=(*advice.warnings, *_dependence(z)))


def check_ties(solution: Solution) -> str | None:
    """A warning if one common value, as of dry days, has made the sds too small.

    A robust score fits that value ever more sharply, and takes the rest for outliers.
    """
    if not solution.model.family.is_gaussian:
        return None
    y = np.asarray(solution.y)
    few = y.reshape(-1)[robust.subsample(y.size)[:: 1 + min(y.size, 2**15) // 4096]]
    values, counts = np.unique(few[~np.isnan(few)], return_counts=True)
    if counts.sum() < 30 or (share := counts.max() / counts.sum()) < _TIED:
        return None
    value = values[counts.argmax()]
    some, error, sd = _sample(solution)
    z = np.abs(error / sd)
    others = z[(value != y[:, some].T) & ~np.isnan(z)]
    if not len(others) or np.nanmean(z**2) < _OVERCONFIDENT**2:
        return None
    if (covered := np.mean(others < 1.959964)) > 0.8:
        return None
    return (
        f"{share:.0%} of the values are exactly {value:g}. The score fits those and "
        f"takes the others for outliers: 95% intervals cover only {covered:.0%} of "
        "them. So the sd and the noise are far too small, and no cut-off helps. Use "
        f"score='log' (--score log), or fit only the values that are not {value:g}. "
        "For counts, or amounts with zeros, choose a family (--family)."
    )


def _sample(solution: Solution) -> tuple[np.ndarray, Array, Array]:
    """Some sites, with their errors and sds. Each replicate is a column."""
    model = solution.model
    y = np.asarray(solution.y)
    most = max(_SAMPLE // len(y), 200)
    some = np.arange(model.size)
    if model.size > most:
        some = np.sort(np.random.default_rng(0).permutation(model.size)[:most])
    error, sd = solution.surface.objective.residuals_at(model, y, solution.near(), some)
    return some, error, sd


def _calibration(
    z: Float[Array, " count"], in_spreads: Callable[[], Array], has_noise: bool
) -> Advice:
    """A departure must be both beyond chance and large enough to matter.

    Most real fields are rough in some places and smooth in others, which predictions
    allow for. Only outliers need the user: `in_spreads` gives the residuals in
    multiples of the data's spread, which tells them apart.
    """
    if len(z) < 30:
        return Advice()
    pit = scipy.special.ndtr(np.sort(z))
    distance = np.abs(pit - (np.arange(len(z)) + 0.5) / len(z)).max()
    wild = np.abs(z) > _WILD
    covered = np.mean(np.abs(z) < 1.959964)
    if distance < max(0.05, 2.5 / len(z) ** 0.5) and wild.sum() < max(1e-3 * len(z), 2):
        return Advice()
    found = (
        f"their PIT values are up to {distance:.2f} from uniform, 95% intervals cover "
        f"{covered:.1%}, and {wild.mean():.2%} lie beyond {_WILD} sd"
    )
    gross = wild & (np.abs(in_spreads()) > _GROSS)
    if gross.sum() >= max(1e-3 * len(z), 2):
        warning = (
            f"The leave-out residuals are not calibrated: {found}. Some values lie far "
            "from all others: look at the suspects and the plot, and remove faults or "
            "transform the response. The rCRPS resists outliers best."
        )
        if has_noise:
            warning += (
                " To keep them out of the map too, say family='student' "
                "(--family student)."
            )
        return Advice(warnings=(warning,))
    note = (
        f"The leave-out residuals are not normal: {found}. That is usual where the "
        "spread varies from place to place, and prediction intervals are sized to suit."
    )
    return Advice(notes=(note,))


def _of_another_family(z: Float[Array, " count"], others: list[str]) -> Advice:
    """From randomised quantile residuals, which should be standard normal."""
    if len(z) < 30:
        return Advice(tuple(others))
    pit = scipy.special.ndtr(np.sort(z))
    distance = np.abs(pit - (np.arange(len(z)) + 0.5) / len(z)).max()
    wild = np.abs(z) > _WILD
    if distance < max(0.05, 2 / len(z) ** 0.5) and wild.sum() < max(5e-3 * len(z), 3):
        return Advice(tuple(others))
    if z.std() < 0.85 and not wild.any():
        note = (
            f"The leave-one-out residuals have an sd of only {z.std():.2f}, so "
            "predictions are surer than the model says."
        )
        return Advice(tuple(others), (note,))
    warning = (
        "The family does not suit the data: the leave-one-out PIT values are up to "
        f"{distance:.2f} from uniform, and {wild.mean():.2%} of the residuals lie "
        f"beyond {_WILD} sd. Look at the plot and the suspects, and compare the log "
        "score with another family's, such as negative_binomial for counts or "
        "delta_lognormal for amounts."
    )
    return Advice((warning, *others))


def _dependence(z: Float[Array, "sites replicates"]) -> list[str]:
    """Correlation at a site between any two replicates, and between successive ones."""
    seen = ~np.isnan(z)
    z = np.nan_to_num(z).clip(-3, 3)
    z = z / max(np.sqrt((z**2).sum() / max(seen.sum(), 1)), 1e-300)
    counts = seen.sum(axis=1)
    # Each is a sum of products of two residuals, and the number of those products.
    shared = (z.sum(axis=1) ** 2).sum() - (z**2).sum(), (counts * (counts - 1.0)).sum()
    serial = (z[:, 1:] * z[:, :-1]).sum(), (seen[:, 1:] & seen[:, :-1]).sum()
    effect = "Standard errors that take them for independent are too small."
    for (total, pairs), cause, remedy in (
        (
            shared,
            "share a pattern: at a site, the residuals of any two",
            "Add covariates that explain the pattern, or subtract each site's mean.",
        ),
        (
            serial,
            "follow one another: at a site, successive residuals",
            "Use replicates that lie further apart, or a space-time field.",
        ),
    ):
        if pairs and (correlation := total / pairs) > max(0.1, 10 / pairs**0.5):
            return [
                f"The replicates are not independent. They {cause} have correlation "
                f"{correlation:.2f}. {effect} {remedy}"
            ]
    return []
