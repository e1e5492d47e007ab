"""The objective, its maximisation, and the uncertainty of the result."""

from loosjax.inference.anomalies.means import SiteMeans
from loosjax.inference.constraints import Bounds, Constraints, Names
from loosjax.inference.diagnostics.advice import diagnose
from loosjax.inference.diagnostics.evaluation import (
    HeldOut,
    Judging,
    LeaveOneOut,
    Trial,
    evaluate,
    leave_one_out_scores,
    measure,
    try_out,
)
from loosjax.inference.diagnostics.suspects import suspects
from loosjax.inference.estimate import (
    Running,
    estimator,
    fit_eagerly,
    fitted_model,
    reported,
)
from loosjax.inference.learning.lesson import Gain
from loosjax.inference.learning.procedure import learn_first
from loosjax.inference.learning.record import Learning
from loosjax.inference.long_range.check import (
    Check,
    Verdict,
    check_model,
    first_replicates,
)
from loosjax.inference.long_range.maps import Maps
from loosjax.inference.long_range.procedure import Ending, fit_and_check
from loosjax.inference.long_range.refit import has_room
from loosjax.inference.long_range.variogram import Variogram
from loosjax.inference.optimise.subsets import Subsets
from loosjax.inference.parallel.placement import Devices, Placement
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import OptimiserArgument, Plan
from loosjax.inference.solve import Review, Solution
from loosjax.inference.uncertainty.godambe import godambe
from loosjax.inference.uncertainty.influence import influence, influence_curve
from loosjax.inference.uncertainty.table import Row, Uncertainty, WaldTest, wald_test

__all__ = [
    "Bounds",
    "Check",
    "Constraints",
    "Devices",
    "Ending",
    "Gain",
    "HeldOut",
    "Judging",
    "Learning",
    "LeaveOneOut",
    "Maps",
    "Names",
    "OptimiserArgument",
    "Placement",
    "Plan",
    "Review",
    "Row",
    "Running",
    "SiteMeans",
    "Solution",
    "Stream",
    "Subsets",
    "Trial",
    "Uncertainty",
    "Variogram",
    "Verdict",
    "WaldTest",
    "check_model",
    "diagnose",
    "estimator",
    "evaluate",
    "first_replicates",
    "fit_and_check",
    "fit_eagerly",
    "fitted_model",
    "godambe",
    "has_room",
    "influence",
    "influence_curve",
    "learn_first",
    "leave_one_out_scores",
    "measure",
    "reported",
    "suspects",
    "try_out",
    "wald_test",
]
