"""The public names. Everything else in the package may change."""

from loosjax import scores
from loosjax.domains import Graph, Lattice, Mesh, SphereLattice, SphereMesh
from loosjax.errors import FitWarning, InputError
from loosjax.fields import (
    AR1,
    CAR,
    Diffusion,
    FractionalMatern,
    Matern,
    MaternCovariance,
    Replicated,
    Sum,
    TwoRangeMatern,
    TypeG,
)
from loosjax.frontends.comparison import compare
from loosjax.frontends.fitting import fit, fit_formula
from loosjax.inference import (
    Subsets,
    estimator,
    evaluate,
    godambe,
    influence,
    influence_curve,
)
from loosjax.models import Dense, Direct, Latent
from loosjax.objectives import (
    Blocks,
    Buffer,
    Groups,
    Nearest,
    scale_function,
    sensitivity_index,
)
from loosjax.objectives.loos import loos
from loosjax.results.result import Result, load

__all__ = [
    "AR1",
    "CAR",
    "Blocks",
    "Buffer",
    "Dense",
    "Diffusion",
    "Direct",
    "FitWarning",
    "FractionalMatern",
    "Graph",
    "Groups",
    "InputError",
    "Latent",
    "Lattice",
    "Matern",
    "MaternCovariance",
    "Mesh",
    "Nearest",
    "Replicated",
    "Result",
    "SphereLattice",
    "SphereMesh",
    "Subsets",
    "Sum",
    "TwoRangeMatern",
    "TypeG",
    "compare",
    "estimator",
    "evaluate",
    "fit",
    "fit_formula",
    "godambe",
    "influence",
    "influence_curve",
    "load",
    "loos",
    "scale_function",
    "scores",
    "sensitivity_index",
]
