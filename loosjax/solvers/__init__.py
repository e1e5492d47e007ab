"""Products with the observations' precision, for each kind of term and of gaps."""

from loosjax.solvers.choice import choose_solver
from loosjax.solvers.neighbour_tables import earlier, others, shuffled
from loosjax.solvers.neighbours import Neighbours
from loosjax.solvers.replicates import (
    Linear,
    Replicates,
    any_in_batch,
    by_pattern,
    count_patterns,
)
from loosjax.solvers.solver import Answer, Given, Planner, Request, Solver, reading
from loosjax.solvers.weighing import Pull, Weighed, Weighing

__all__ = [
    "Pull",
    "Weighed",
    "Weighing",
    "Answer",
    "Given",
    "Linear",
    "Neighbours",
    "Planner",
    "Replicates",
    "Request",
    "Solver",
    "any_in_batch",
    "by_pattern",
    "choose_solver",
    "count_patterns",
    "earlier",
    "others",
    "reading",
    "shuffled",
]
