"""What you need to add a field, a holdout, a score or a solver of your own.

docs/extending.md has an example of each, and lists the methods that are promised to
stay. The built-in ones are subclasses of the same classes.
"""

from loosjax.fields import Covariance, LinearField, MarkovField, Term, Weights
from loosjax.models import Sets
from loosjax.objectives import Holdout, Scaling, Score
from loosjax.parameters import Limit, Parameter
from loosjax.solvers import Answer, Request, Solver

__all__ = [
    "Answer",
    "Covariance",
    "Holdout",
    "Limit",
    "LinearField",
    "MarkovField",
    "Parameter",
    "Request",
    "Scaling",
    "Score",
    "Sets",
    "Solver",
    "Term",
    "Weights",
]
