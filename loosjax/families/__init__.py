"""How an observation is drawn, given the mean and the field at its site."""

from loosjax.families.binomial import Binomial
from loosjax.families.family import Family
from loosjax.families.gaussian import Exact, check_noise
from loosjax.families.naming import GAUSSIAN, check_family, check_weights, family_of
from loosjax.families.observed import Observed, OnePart, TwoParts
from loosjax.families.response import Other, Response, Slopes, Values
from loosjax.families.student import Student
from loosjax.families.two_part import PREFIX, TwoPart

__all__ = [
    "GAUSSIAN",
    "PREFIX",
    "Binomial",
    "Exact",
    "Family",
    "Observed",
    "OnePart",
    "Other",
    "Response",
    "Slopes",
    "Student",
    "TwoPart",
    "TwoParts",
    "Values",
    "check_family",
    "check_noise",
    "check_weights",
    "family_of",
]
