"""Which arguments of a Matérn field go together."""

import math
import numbers

from loosjax.backend import ArrayLike, Scalar, as_floats
from loosjax.domains import Domain
from loosjax.errors import InputError
from loosjax.fields.maths.anisotropy import Anisotropy
from loosjax.fields.maths.stretch import Stretch


def check_direction(
    domain: Domain,
    anisotropic: bool,
    ratio: Scalar | None,
    angle: Scalar | None,
    stretch: ArrayLike | None,
) -> Anisotropy | Stretch | None:
    """The constructor's arguments about the direction, checked."""
    is_polar = ratio is not None or angle is not None
    if stretch is not None and (is_polar or domain.dimension != 3):
        raise InputError(
            "stretch is for three dimensions, and ratio and angle are for two. Give "
            "only what suits the domain."
        )
    if domain.dimension == 3 and not is_polar:
        return Stretch.of(stretch) if anisotropic or stretch is not None else None
    return Anisotropy.of(ratio, angle) if anisotropic or is_polar else None


def check_alpha(alpha: object) -> float:
    """The order of the SPDE, as an integer if it is whole."""
    is_number = isinstance(alpha, numbers.Real)
    value = float(as_floats(alpha, "alpha")) if is_number else math.nan
    if not (1 <= value < 2 or (value >= 2 and value.is_integer())):
        raise InputError(
            f"alpha must be 1, 2, 3, … or lie between 1 and 2, not {alpha!r}. For any "
            "other smoothness use FractionalMatern."
        )
    return value if value % 1 else int(value)


def require_room(
    names: list[str],
    domain: Domain,
    alpha: float,
    direction: Anisotropy | Stretch | None,
    has_trend: bool,
) -> None:
    """Refuse what does not go with a barrier, or with surfaces of these names."""
    if alpha > 2:
        raise InputError(
            "A field with learned surfaces or a barrier has an alpha from 1 to 2, "
            f"not {alpha}. Leave alpha out."
        )
    if has_trend:
        raise InputError(
            "kappa and tau cannot follow covariates or a profile in a field with "
            "learned surfaces or a barrier. Give what you know as `surfaces`."
        )
    if isinstance(direction, Stretch):
        raise InputError(
            "In three dimensions a field is either anisotropic or has surfaces. "
            "Leave one out."
        )
    if "direction" in names and direction:
        raise InputError(
            "A direction that changes from place to place includes one that does "
            "not. Leave out anisotropic, ratio and angle."
        )
    if "direction" in names and domain.dimension != 2:
        raise InputError(
            "A direction that changes from place to place needs two dimensions, "
            f"not {domain.dimension}. Learn the spread alone."
        )
