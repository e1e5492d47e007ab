"""Two ranges, and how far a field is stretched, from a variogram.

For the ranges its shape alone is fitted, with a scale and a nugget of its own. So the
long range does not move with the score's τ, which outliers inflate.
"""

from typing import NamedTuple, cast

import numpy as np

from loosjax.backend import Float
from loosjax.fields import (
    Anisotropy,
    Matern,
    OneRange,
    two_range_variogram,
    with_two_ranges,
)
from loosjax.inference.long_range.variogram import Sample
from loosjax.models import Model

_STEPS = 48
_RATIOS = np.geomspace(1, 32, 26)
_NUGGETS = np.array([0.0, 0.1, 0.3, 1.0, 3.0])
"""In multiples of the field's variogram at the shortest distance."""
_SLACK = 2.5
"""How far from the data's variogram the score's τ may leave the model's."""


class Ranges(NamedTuple):
    """What the variogram says of κ₁ and κ₂."""

    start: float
    least: float
    """The score may fit any κ₁ from here up."""
    long_kappa: float
    covariance: Float[np.ndarray, "2 2"]
    """Of log κ₁ and log κ₂, as the variogram's shape gives them."""


def fit_ranges(
    sample: Sample, model: Model, field: OneRange, overstretched: bool
) -> Ranges:
    """For the residuals of a model whose one-range `field` the score has fitted.

    If the score `overstretched` a short range, its κ and τ say nothing here.
    """
    empirical = sample.empirical(model)
    domain = field.domain
    lowest = 1.01 * field.reach / (10 * float(domain.diameter))
    highest = min(3 / sample.distance[0], 5 / float(domain.spacing))
    kappas = np.geomspace(lowest, max(highest, 4 * lowest), _STEPS)
    logs, covariance = _shape(sample, empirical, kappas, domain.dimension)
    short, long = np.exp(logs)
    own = field.value_of("kappa")
    if isinstance(field, Matern) and "range" in field.surfaces:
        # That surface multiplies the score's own range, which must therefore stay.
        long = min(long, own)
        return Ranges((2 * own**2 - long**2) ** 0.5, long, long, covariance)
    if overstretched and own > short / 2:
        return Ranges(short, long, long, covariance)

    # With the score's τ, the model's variogram falls all along this path.
    isotropic = field.isotropic()
    path = [with_two_ranges(isotropic, kappa, min(kappa, long)) for kappa in kappas]
    expected = np.stack([sample.expected(model.with_field(f)) for f in path])
    far = sample.distance > sample.distance[-1] / 4
    excess = np.log(expected / empirical)[:, far].mean(axis=1)
    ends = np.interp(np.log([1 / _SLACK, _SLACK]), -excess, np.log(kappas))
    too_high, too_low = np.exp(ends)
    too_low = max(too_low, 1.5 / sample.maps.diameter)  # longer waves have no room

    # The score sees κ₁² + κ₂², and its one range stands for both.
    seen = max(2 * own**2 - long**2, 0.0) ** 0.5
    if seen > max(1.5 * long, too_high, 2 * lowest):
        least = max(long, too_high)
    else:  # the data is smoother than the field, and the score wants no range at all
        least = float(np.clip(short, too_high, too_low))
        long = min(long, max(least, own))
    least = max(least, long)
    return Ranges(max(seen, least), least, long, covariance)


def fit_one_range(sample: Sample, model: Model) -> tuple[float, float]:
    """The κ at which the score's τ gives the longest distances their spread.

    It is for a Type G field, which has no form with two ranges. The variance of log κ
    comes with it.
    """
    field = cast(Matern, model.term.field)
    domain = field.domain
    kappas = np.geomspace(1 / float(domain.diameter), 2 / float(domain.spacing), _STEPS)
    far = sample.distance > sample.distance[-1] / 4
    expected = [sample.expected(model.with_values({"kappa": k})) for k in kappas]
    lack = np.log(sample.empirical(model) / np.stack(expected))[:, far].mean(axis=1)
    error = sample.log_variance[far].mean() ** 0.5
    low, middle, high = np.interp([-error, 0.0, error], lack, np.log(kappas))
    return float(np.exp(middle)), float(max(high - low, error) / 2) ** 2


def _shape(
    sample: Sample, empirical: np.ndarray, kappas: np.ndarray, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of (log κ₁, log κ₂), weighting each pair by its fit."""
    distance = sample.distance
    long, short = (kappas[k] for k in np.triu_indices(len(kappas)))
    step = distance[0] * (1 if sample.maps.grid is not None else 0.25)
    curves = two_range_variogram(distance, short, long, dimension, step)
    curves = curves + _NUGGETS[:, None, None] * curves[:, :1]
    weights = 1 / sample.log_variance
    errors = np.log(empirical / curves)
    errors -= np.average(errors, axis=2, weights=weights)[..., None]
    mean, covariance = sample.weighted(np.log([short, long]), errors**2 @ weights)
    return mean, covariance + np.log(kappas[1] / kappas[0]) ** 2 / 12 * np.eye(2)


def variogram_ratio(sample: Sample, model: Model, angle: float) -> float:
    """The ratio under which distance best explains the sizes of the differences.

    Where the short range is a few cells, a score stretches a field without end: that
    suits the nearest sites, and draws stripes across every gap.
    """
    points = sample.maps.coordinates
    count = max(int(np.sum(sample.distance <= sample.maps.diameter / 8)), 3)
    offsets = np.vstack(
        [points[p.first] - points[p.second] for p in sample.classes[:count]]
    )
    floor = 0.1 * sample.empirical(model)[0] ** 0.5  # against the logarithm of a tie
    differences = np.concatenate(sample.differences(model)[:count])
    sizes = np.log(np.abs(differences) + floor)

    def unexplained(ratio: float) -> float:
        stretched = Anisotropy.of(ratio, angle).unstretched(offsets)
        distances = np.log(np.linalg.norm(stretched, axis=1) / sample.distance[0])
        powers = np.vander(distances, 4)
        return float(np.var(sizes - powers @ np.linalg.lstsq(powers, sizes)[0]))

    return float(min(_RATIOS, key=unexplained))
