"""What a fit maximises: a score with a holdout, or the likelihood."""

from loosjax.objectives.gradients import are_many, own_terms, slopes, variability
from loosjax.objectives.holdouts import Blocks, Buffer, Groups, Holdout, Nearest
from loosjax.objectives.naming import (
    LIKELIHOODS,
    NAMES,
    USUAL,
    ScoreArgument,
    objective_for,
    objective_of,
    score_of,
    suited,
)
from loosjax.objectives.objective import Objective, derivatives
from loosjax.objectives.priors import Priors, PriorsArgument
from loosjax.objectives.score import SCORES, Scaling, Score
from loosjax.objectives.scoring import usual_cutoff
from loosjax.objectives.sensitivity import scale_function, sensitivity_index

__all__ = [
    "Blocks",
    "Buffer",
    "Groups",
    "Holdout",
    "LIKELIHOODS",
    "NAMES",
    "Nearest",
    "Objective",
    "Priors",
    "PriorsArgument",
    "SCORES",
    "Scaling",
    "Score",
    "ScoreArgument",
    "USUAL",
    "are_many",
    "derivatives",
    "objective_for",
    "objective_of",
    "own_terms",
    "scale_function",
    "score_of",
    "sensitivity_index",
    "slopes",
    "suited",
    "usual_cutoff",
    "variability",
]
