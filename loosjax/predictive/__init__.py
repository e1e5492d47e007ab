"""Predictions that need not be normal, and what the scores ask of them."""

from loosjax.predictive.conditional import Conditional, in_groups, slabs
from loosjax.predictive.distribution import Predictive
from loosjax.predictive.mixture import Mixture
from loosjax.predictive.nig import Factors

__all__ = ["Conditional", "Factors", "Mixture", "Predictive", "in_groups", "slabs"]
