"""Fields: from parameters to a precision."""

from loosjax.fields.car import CAR
from loosjax.fields.covariances import Covariance, MaternCovariance, as_covariance
from loosjax.fields.custom import Custom, Weights, as_field
from loosjax.fields.diffusion import Diffusion
from loosjax.fields.effects import Grouped, NoField, Smooth
from loosjax.fields.field import Field, LinearBasis, MarkovField, weighted_sum
from loosjax.fields.fractional import FractionalMatern
from loosjax.fields.linear import LinearField
from loosjax.fields.matern import Matern
from loosjax.fields.maths.anisotropy import Anisotropy
from loosjax.fields.maths.bessel import host_correlation
from loosjax.fields.maths.roots import Root
from loosjax.fields.maths.surfaces import ROWS, Logs, check_learn, spanning
from loosjax.fields.maths.variograms import two_range_variogram
from loosjax.fields.mixed import Mixed
from loosjax.fields.point_matern import PointMatern
from loosjax.fields.separable import AR1, Replicated
from loosjax.fields.sums import Sum
from loosjax.fields.terms.markov import MarkovTerm, NodeTerm, ProjectedTerm
from loosjax.fields.terms.points import PointTerm, require_concrete, require_room
from loosjax.fields.terms.term import (
    Draws,
    Randomness,
    Targets,
    Term,
    count_of,
    normal,
    split,
)
from loosjax.fields.two_ranges import OneRange, TwoRangeMatern, with_two_ranges
from loosjax.fields.type_g import TypeG
from loosjax.fields.varied import (
    Varied,
    blind_to,
    with_surfaces,
    with_surfaces_to_learn,
)
from loosjax.fields.weighted import Weighted

__all__ = [
    "AR1",
    "CAR",
    "ROWS",
    "Anisotropy",
    "Covariance",
    "Custom",
    "Diffusion",
    "Draws",
    "Field",
    "FractionalMatern",
    "Grouped",
    "LinearBasis",
    "LinearField",
    "Logs",
    "MarkovField",
    "MarkovTerm",
    "Matern",
    "MaternCovariance",
    "Mixed",
    "NoField",
    "NodeTerm",
    "OneRange",
    "PointMatern",
    "PointTerm",
    "ProjectedTerm",
    "Randomness",
    "Replicated",
    "Root",
    "Smooth",
    "Sum",
    "Targets",
    "Term",
    "TwoRangeMatern",
    "TypeG",
    "Varied",
    "Weighted",
    "Weights",
    "as_covariance",
    "as_field",
    "blind_to",
    "check_learn",
    "count_of",
    "host_correlation",
    "normal",
    "require_concrete",
    "require_room",
    "spanning",
    "split",
    "two_range_variogram",
    "weighted_sum",
    "with_surfaces",
    "with_surfaces_to_learn",
    "with_two_ranges",
]
