"""From a formula and a data set to a problem: the choice of model.

A model is a way of observing, from `OBSERVERS`, and a field, from `markov_field`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from loosjax.backend import Array, require_memory
from loosjax.building import assumptions, regions, repeats, sitewise, terms
from loosjax.building.choices import Choices, Sources
from loosjax.building.markov_fields import locations
from loosjax.building.observers import MARKOV, OBSERVERS, observing
from loosjax.building.problem import Problem
from loosjax.data.observations import Observations
from loosjax.data.origin import Origin
from loosjax.data.reading import read
from loosjax.data.remarks import option
from loosjax.data.shapes import read_polygons
from loosjax.domains import are_clustered
from loosjax.errors import BadPoint, InputError, unknown
from loosjax.fields import PointMatern
from loosjax.inference import Stream
from loosjax.models import EARLIER, MANY_SITES, Dense, Model
from loosjax.objectives import Nearest
from loosjax.parameters import checked_values

_COPIES = 6
"""Roughly how many arrays as large as the response a fit holds at once."""
_NEAREST = 40
"""How many of many sites a prediction uses."""
_FEW_SITES = 1_000
"""Up to this many, a full covariance is about as quick as a mesh."""


def build_problem(
    formula: str, data: Sources, choices: Choices, reading: Mapping[str, Any]
) -> Problem:
    """Read the data with the keywords in `reading`, and set up a model for it."""
    if not isinstance(choices.fixed, Mapping):
        raise InputError("With a formula, fixed takes values: fixed={'range': 5.0}.")
    if not isinstance(reading.get("noise_sd"), str | None):
        raise InputError(
            "noise_sd names a column of known sds. For one value, say "
            "fixed={'noise_sd': 0.5} (--fix noise_sd=0.5)."
        )
    if (lazy := choices.placement.is_lazy) and choices.time is not None:
        raise InputError(
            f"{option('time')} makes one field of all the replicates, so they cannot "
            f"be read apart. Leave out {option('chunk')} and {option('distributed')}."
        )
    if choices.anomalies and choices.time is not None:
        raise InputError(
            f"{option('anomalies', True)} needs independent replicates. Leave out "
            f"{option('time')}, or say {option('time', 'shared')} alone."
        )
    if choices.model is not None and choices.model not in OBSERVERS:
        raise unknown("model", choices.model, OBSERVERS)
    if choices.type_g:
        _check_type_g(choices, reading)
    mesh = dict(choices.mesh)
    if (region := read_polygons(mesh.get("boundary"))) is not None:
        del mesh["boundary"]
        choices = dataclasses.replace(choices, mesh=mesh)
    grid = reading.get("grid")
    if choices.neighbours is not None:
        grid = False
    elif grid is None and (
        choices.model == "direct" or choices.given("interior", "type_g")
    ):
        grid = True
    elif grid is None and choices.mesh:
        grid = False
    linked = choices.time is not None
    # A length that the user gave for a curved grid's points is in their own units.
    is_told = choices.bounded or choices.fixed.keys() - {"noise_sd"}
    as_points = bool(is_told or choices.has_nu or choices.model == "dense")
    reading = {**reading, "grid": grid}
    found = read(
        formula,
        data,
        linked,
        choices.sphere,
        as_points,
        None,
        choices.model == "none",
        **reading,
    )
    choices = terms.with_effects(found, choices)
    if choices.model != "none":
        found, choices = regions.with_neighbours(found, choices)
    if region is not None:
        found = regions.with_region(found, region)
    elif found.kind == "points" and choices.model != "none":
        found = regions.with_corners(found, mesh.get("boundary"))
    require_memory(
        _COPIES * (1 if lazy else found.shape[0]) * found.shape[1],
        f"A fit of {found.shape[0]:,} replicates at {found.shape[1]:,} sites",
        f"Choose fewer times or a smaller box with {option('select')}, "
        f"or stream them with {option('chunk')}.",
    )
    name, why = _choose(found, choices)
    holdout = sitewise.holdout(found, choices)
    if name == "nearest":
        holdout = Nearest(EARLIER) if choices.leaves_out else None
    observer = OBSERVERS.get(name, _meshless)
    try:
        model = _hold(observer(found, choices), choices.fixed)
    except BadPoint as error:
        named = error.at(found.layout.locate(0, error.index % found.shape[1]))
        other = " A file of polygons, such as GeoJSON, may leave sites outside."
        raise InputError(f"{named}{other * (found.corners is not None)}") from None
    if "ranges" in model.quantities():
        why.append(
            f"The ranges are along {', '.join(found.space.names)}, in that order."
        )
    y = _response(found, model, lazy)
    has_field = name != "none"
    problem = Problem(
        model,
        y,
        names=found.covariate_names,
        title=formula,
        notes=(
            *found.notes,
            *why,
            *(assumptions.notes(found, choices) if has_field else ()),
        ),
        warnings=(
            *found.warnings,
            *(assumptions.warnings(found, choices) if has_field else ()),
        ),
        holdout=holdout,
        origin=Origin.of(found),
        reading=found.remarks,
    )
    if not choices.anomalies:
        return problem
    # What the user said of the field and the noise is about the anomalies.
    plain = dataclasses.replace(choices, fixed={}, interior=False)
    of_means = observer(dataclasses.replace(found, noise_sd=None), plain)
    return dataclasses.replace(problem, of_means=of_means)


def _check_type_g(choices: Choices, reading: Mapping[str, Any]) -> None:
    others = "nu", "estimate_nu", "learn", "barrier", "anomalies", "two_scales", "time"
    given = choices.given(*others, "neighbours", "holdout")
    given += [
        name
        for name in ("noise_sd", "weights", "group")
        if reading.get(name) is not None
    ]
    given += ["family"] * (choices.family != "gaussian")
    given += ["alpha"] * (choices.alpha not in (None, 2))
    given += ["model"] * (choices.model not in (None, "direct"))
    given += ["grid"] * (reading.get("grid") is False)
    if given or "noise_sd" in choices.fixed:
        other = option(given[0]) if given else "noise"
        raise InputError(
            f"{option('type_g', True)} is for one field on a grid, observed without "
            f"noise, and does not go with {other}. Leave one of them out."
        )


def _response(found: Observations, model: Model, lazy: bool) -> Array | Stream:
    """The values to fit, which leave out copies of one another."""
    # Two equal counts at one place are no sign of a copied row.
    has_copies = (
        found.kind == "points" and found.space.names and model.family.is_gaussian
    )
    points = found.points if has_copies else None
    where = found.layout.locate

    def checked(y: np.ndarray, start: int = 0) -> np.ndarray:
        if points is None:
            return y
        if (copies := repeats.find_copies(points, y)).any():
            y = np.where(copies, np.nan, y)
            said = repeats.about_copies(copies, lambda r, s: where(start + r, s))
            found.remarks.warn(f"{said}, so they were left out.", topic="copies")
        if model.family.is_exact and not start:
            for warning in repeats.check_exact(points, y, where):
                found.remarks.warn(warning)
        return y

    if lazy:
        return Stream(found.shape, lambda a, b: checked(found.read_y(a, b), a))
    return model.check_response(checked(found.y).reshape(-1, model.size))


def _choose(found: Observations, choices: Choices) -> tuple[str, list[str]]:
    """The way of observing, and a note if the user did not name it."""
    if choices.model == "none":
        return "none", []
    if found.kind == "areas" and choices.neighbours is None:
        raise InputError(
            f"Areas named by {option('id')} need their neighbours. Give a GAL file or "
            f"an edge list with {option('neighbours')}, or fit their centres with "
            f"{option('coords')} in place of {option('id')}."
        )
    if choices.model is not None:
        return choices.model, []
    if choices.has_nu and (
        choices.given(*MARKOV, *choices.mesh) or choices.has_effects
    ):
        return "latent", []
    if choices.has_nu:
        return "dense", [
            "The covariance is dense, since the smoothness is given by nu. For many "
            f"sites, say {option('model', 'latent')}."
        ]
    if found.kind == "grid" or choices.neighbours is not None:
        if (
            sitewise.has_noise(found, choices)
            or choices.is_a_sum
            or choices.needs_latent
        ):
            return "latent", []
        return "direct", [
            "The values are taken to be free of measurement noise. To estimate "
            f"some, say {option('model', 'latent')}."
        ]
    if len(found.space.names) > 2:
        return "dense", ["The covariance is dense, since a mesh has two dimensions."]
    if choices.mesh:
        return "latent", []
    is_plain = _needs_no_mesh(found, choices)
    if is_plain and found.shape[1] <= _FEW_SITES and _is_clustered(found):
        return "meshless", [
            "The sites lie in tight clusters, which a mesh would blur, so the field "
            f"has its full covariance. For a mesh, say {option('model', 'latent')}."
        ]
    if is_plain and choices.family == "gaussian" and _has_many_sites(found, choices):
        how = "each is scored by its prediction from the"
        if not choices.leaves_out:
            how = "the likelihood is Vecchia's, with the"
        return "nearest", [
            f"With over {MANY_SITES:,} sites there is no mesh: {how} {EARLIER} "
            f"nearest, and predictions use the {_NEAREST} nearest. For a mesh, say "
            f"{option('model', 'latent')}."
        ]
    return "latent", [
        "The points are noisy readings of a field on a mesh, whose sizes were chosen "
        f"from their spacing. To set them, start with {option('max_edge')}."
    ]


def _needs_no_mesh(found: Observations, choices: Choices) -> bool:
    """Whether the map is planar, and no option asks for a mesh."""
    shaped = choices.given("alpha", "anisotropic", "interior", "holdout", *MARKOV)
    held = choices.bounded or choices.fixed.keys() - {"noise_sd"}
    is_plain = not (shaped or held or choices.has_effects or choices.is_joined)
    return len(found.space.names) == 2 and is_plain and found.groups is None


def _is_clustered(found: Observations) -> bool:
    return found.points is not None and are_clustered(found.points)


def _has_many_sites(found: Observations, choices: Choices) -> bool:
    """Whether a replicate has too many for a mesh."""
    if found.shape[1] <= MANY_SITES:
        return False
    some = min(found.shape[0], 8)  # the same few, whether or not the data is streamed
    y = found.read_y(0, some) if choices.placement.is_lazy else found.y[:some]
    return bool((~np.isnan(y)).sum(axis=1).max() > MANY_SITES)


def _meshless(found: Observations, choices: Choices) -> Model:
    return Dense(
        PointMatern(),
        locations(found, choices),
        nearest=_NEAREST if found.shape[1] > MANY_SITES else None,
        **observing(found, choices),
    )


def _hold(model: Model, fixed: Mapping[str, float]) -> Model:
    """The model with the fixed values. A fixed noise_sd went to its constructor."""
    known = {k: p for k, p in model.quantities().items() if not p.shape}
    given = {k: v for k, v in fixed.items() if k != "noise_sd"}
    for name in given.keys() - known.keys():
        raise unknown("parameter to fix", name, known)
    return model.with_values(checked_values(known, given))
