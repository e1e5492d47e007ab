"""What a formula's model takes for granted, as notes and as warnings."""

import numpy as np

from loosjax.building.choices import Choices
from loosjax.building.timing import known_times
from loosjax.data.meaning import reference, strays
from loosjax.data.meaning.space import middle
from loosjax.data.observations import Observations
from loosjax.data.remarks import counted, option
from loosjax.errors import some

_SHORTENED = 25
"""Beyond this latitude, a degree of longitude has shrunk by a tenth."""
_HALVED = 57
"""From about here on it is half as long, which distorts a fit."""


def notes(found: Observations, choices: Choices) -> list[str]:
    """The units of distance and time, and how the replicates are related."""
    said = []
    replicates = found.replicates
    if choices.sphere:
        said.append("Distances are on the sphere, in kilometres.")
    elif found.dimensions:
        along = " and ".join(found.dimensions)
        unit = "kilometres" if found.space.geographic else "the coordinates' units"
        said.append(
            f"The cells are fitted as a lattice along {along}, with "
            f"distances in {unit}. For points, say grid=False (--no-grid)."
        )
    elif choices.neighbours is None:
        names = " and ".join(found.space.names)
        said.append(f"Distances are planar, in the units of {names}.")
        if (
            latitude := _planar_latitude(found, choices)
        ) and _SHORTENED < latitude <= _HALVED:
            said.append(_about_degrees(latitude, found))
    if found.space.crs:
        said.append(f"The reference system is {reference.name(found.space)}.")
    if choices.anisotropic:
        said.append(
            "The angle runs from {} towards {}.".format(
                *(found.dimensions or found.space.names)
            )
        )
    if choices.time == "ar1":
        first, second = replicates.labels[:2]
        said.append(f"phi is the correlation over one step, as {first} to {second}.")
    elif choices.time == "diffusion" and replicates.time_units:
        said.append(f"Time is in {replicates.time_units}.")
    elif choices.time is None and found.shape[0] > 1:
        said.append(f"Fields along {replicates.name} are independent replicates.")
    return said


def warnings(found: Observations, choices: Choices) -> list[str]:
    """Those about the sites and the order of the replicates."""
    return [
        *curvature_warning(found, choices),
        *order_warning(found, choices),
        *stray_warning(found),
    ]


def curvature_warning(found: Observations, choices: Choices) -> list[str]:
    """A warning if planar degrees are far from the truth."""
    if (latitude := _planar_latitude(found, choices)) is None:
        return []
    along = _along(found)
    is_regional = np.ptp(along["x"]) < 180 or np.ptp(along["y"]) < 60
    if not is_regional or np.abs(along["y"]).max() > 70:
        return [
            "The data span the globe or reach high latitudes, where a degree of "
            "longitude is much shorter than one of latitude. For true distances, say "
            f"{option('sphere', True)}."
        ]
    is_distorted = latitude > _HALVED and not choices.anisotropic
    return [_about_degrees(latitude, found)] if is_distorted else []


def _along(found: Observations) -> dict[str, np.ndarray]:
    values = found.axes if found.points is None else found.points.T
    return dict(zip(found.space.directions, values, strict=True))


def _planar_latitude(found: Observations, choices: Choices) -> float | None:
    """How far the middle lies from the equator, if degrees are taken as planar."""
    if choices.sphere or choices.neighbours is not None or found.dimensions:
        return None
    if not (found.space.geographic and {"x", "y"} <= set(found.space.directions)):
        return None
    return abs(middle(_along(found)["y"]))


def _about_degrees(latitude: float, found: Observations) -> str:
    project = f", or project with {option('crs')}" if found.kind == "points" else ""
    ratio = np.cos(np.radians(latitude))
    return (
        f"At {latitude:.0f}° a degree of longitude is {ratio:.2f} times one of "
        "latitude, but they were taken as equal. For true distances, say "
        f"{option('sphere', True)}{project}."
    )


def order_warning(found: Observations, choices: Choices) -> list[str]:
    """A warning if labels that are no times were taken as steps in time."""
    if choices.time not in ("ar1", "diffusion") or known_times(found) is not None:
        return []
    return [
        f"{found.replicates.name!r} holds neither dates nor numbers, so its labels "
        f"were taken as even steps in this order: {some(found.replicates.labels)}. If "
        "that is wrong, replace them with dates or numbers."
    ]


def stray_warning(found: Observations) -> list[str]:
    """A warning if a few sites lie far from all the others."""
    if found.points is None or found.kind != "points":
        return []
    if not (far := strays.find(found.points)).any():
        return []
    first = int(far.argmax())
    position = ", ".join(f"{value:g}" for value in found.points[first])
    return [
        f"Far from all the others: {counted(far.sum(), 'site')}, first ({position}) in "
        f"{found.layout.locate(0, first)}. If that is a mistake, correct or remove it: "
        "it stretches the map, and pulls on any trend."
    ]
