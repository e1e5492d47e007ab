"""Models: a field, a mean, and the way they are observed."""

from loosjax.models.dense import Dense
from loosjax.models.density import Density, Joint
from loosjax.models.direct import Direct, scorable
from loosjax.models.inputs import (
    NOT_DEFINITE,
    Key,
    check_count,
    check_level,
    is_on_lattice,
    seed_of,
)
from loosjax.models.laplace.density import Laplace
from loosjax.models.latent import Latent
from loosjax.models.leave_out.general import GeneralLeaveOut
from loosjax.models.leave_out.linear_products import Combined, LinearLeaveOut
from loosjax.models.leave_out.predictions import (
    LeaveOut,
    Reading,
    Residuals,
    Shaped,
    leave_one_out,
    residuals,
)
from loosjax.models.leave_out.sets import Sets, require_room
from loosjax.models.model import Model, check_holdout, require_model
from loosjax.models.noisy import Noisy
from loosjax.models.prepared import Free, Prepared
from loosjax.models.sequential import EARLIER, MANY_SITES
from loosjax.models.specification import Specification
from loosjax.models.tangles import untangling
from loosjax.models.totals import variances_of_sums
from loosjax.models.type_g.leave_out import TypeGLeaveOut

__all__ = [
    "EARLIER",
    "MANY_SITES",
    "NOT_DEFINITE",
    "Combined",
    "Dense",
    "Density",
    "Direct",
    "Free",
    "GeneralLeaveOut",
    "Joint",
    "Key",
    "Laplace",
    "Latent",
    "LeaveOut",
    "LinearLeaveOut",
    "Model",
    "Noisy",
    "Prepared",
    "Reading",
    "Residuals",
    "Sets",
    "Shaped",
    "Specification",
    "TypeGLeaveOut",
    "check_count",
    "check_holdout",
    "check_level",
    "is_on_lattice",
    "leave_one_out",
    "require_model",
    "require_room",
    "residuals",
    "scorable",
    "seed_of",
    "untangling",
    "variances_of_sums",
]
