"""Warnings from the standardised leave-out residuals. None depends on units."""

import numpy as np
import scipy.special
from jaxtyping import Float

from loosjax.arrays import Array
from loosjax.models.base import Model
from loosjax.models.prepared import LeaveOut

_SAMPLE = 2**17
"""These checks need no more residuals than this."""


def check_residuals(model: Model, near: LeaveOut) -> list[str]:
    """Calibration, and independence between the replicates."""
    sites, replicates = near.scored.shape
    some, most = np.arange(sites), max(_SAMPLE // replicates, 200)
    if sites > most:
        some = np.sort(np.random.default_rng(0).permutation(sites)[:most])
    z = near.standardised(model, some[:, None], np.arange(replicates))
    return [*_calibration(z[~np.isnan(z)]), *_dependence(z)]


def _calibration(z: Float[Array, " count"]) -> list[str]:
    """A departure must be both beyond chance and large enough to matter."""
    if len(z) < 30:
        return []
    pit = scipy.special.ndtr(np.sort(z))
    distance = np.abs(pit - (np.arange(len(z)) + 0.5) / len(z)).max()
    wild, covered = np.abs(z) > 4.5, np.mean(np.abs(z) < 1.959964)
    if distance < max(0.05, 2.5 / len(z) ** 0.5) and wild.sum() < max(1e-3 * len(z), 2):
        return []
    advice = (
        "Outliers or a spread that varies in space are the usual causes: look at the "
        "suspects and the plot, and consider a transform. The rCRPS resists outliers "
        "best."
    )
    return [
        "The leave-out residuals are not calibrated: their PIT values are up to "
        f"{distance:.2f} from uniform, 95% intervals cover {covered:.1%}, and "
        f"{wild.mean():.2%} lie beyond 4.5 sd. {advice}"
    ]


def _dependence(z: Float[Array, "sites replicates"]) -> list[str]:
    """Correlation at a site between any two replicates, and between successive ones."""
    seen = ~np.isnan(z)
    z = np.nan_to_num(z).clip(-3, 3)
    z, counts = (
        z / max(np.sqrt((z**2).sum() / max(seen.sum(), 1)), 1e-300),
        seen.sum(axis=1),
    )
    shared = (z.sum(axis=1) ** 2).sum() - (z**2).sum(), (counts * (counts - 1.0)).sum()
    serial = (z[:, 1:] * z[:, :-1]).sum(), (seen[:, 1:] & seen[:, :-1]).sum()
    effect = "The estimates stand, but their standard errors are too small."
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
