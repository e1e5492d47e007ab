"""Predictions that need not be normal, and what the scores ask of them."""

from loosjax.predictive.conditional import Conditional, in_groups, slabs
from loosjax.predictive.distribution import Predictive
from loosjax.predictive.mixture import Mixture
from loosjax.predictive.nig import Factors
from loosjax.predictive.quantiles import Quantiles, knots_for

__all__ = [
    "Conditional",
    "Factors",
    "Mixture",
    "Predictive",
    "Quantiles",
    "in_groups",
    "knots_for",
    "slabs",
]
