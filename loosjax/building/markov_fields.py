"""The Markov field that a formula's choices ask for, and its domain."""

import os

import numpy as np
import pandas as pd

from loosjax.backend import as_floats
from loosjax.building import regions
from loosjax.building.choices import Choices
from loosjax.building.timing import require_even, rising_times
from loosjax.data.observations import Observations
from loosjax.data.origin import nodes
from loosjax.data.remarks import option
from loosjax.domains import (
    Barrier,
    Graph,
    Lattice,
    Mesh,
    SphereLattice,
    SphereMesh,
    extent,
)
from loosjax.domains.adjacency import readers
from loosjax.errors import InputError, unknown
from loosjax.fields import (
    AR1,
    CAR,
    Diffusion,
    FractionalMatern,
    MarkovField,
    Matern,
    Replicated,
    Sum,
    TypeG,
)

_Space = Lattice | SphereLattice | Mesh | SphereMesh
_SPATIAL = (
    "alpha",
    "nu",
    "estimate_nu",
    "anisotropic",
    "two_scales",
    "learn",
    "barrier",
)
_MANY_SITES = 5000
"""In all replicates together. Beyond this, a mesh for other families is coarser."""
_COARSE = 24
"""How many steps the long scale's domain takes across the data."""


def markov_field(found: Observations, choices: Choices) -> MarkovField:
    """The field in space, which also spans the replicates if `choices.time` is set."""
    if choices.has_effects:
        choices.refuse("the formula has effects besides the field", "learn")
    if choices.family != "gaussian":
        choices.refuse("the family is not Gaussian", "learn")
    if choices.time is None:
        spatial = _spatial(found, choices)
        return Replicated(spatial, found.shape[0]) if choices.is_joined else spatial
    if choices.learn:
        raise InputError(
            f"{option('learn')} needs independent replicates. Leave out "
            f"{option('time')}."
        )
    if choices.time not in ("ar1", "diffusion", "shared"):
        raise unknown("kind of time", choices.time, ("ar1", "diffusion", "shared"))
    if (count := found.shape[0]) < 2:
        raise InputError(
            f"{option('time')} links replicates, and the data has one. Name their "
            f"column with {option('replicate')}."
        )
    if choices.time == "shared":
        spatial = _spatial(found, choices)
        # Counts and the like say too little of each replicate's field for two ranges.
        tied = choices.family != "gaussian" and "kappa" in spatial.quantities()
        return Sum(each=Replicated(spatial, count), shared=spatial, one_range=tied)
    if choices.time == "diffusion":
        choices.refuse(
            "a diffusion has its own spatial field", *_SPATIAL, "neighbours", "form"
        )
        return Diffusion(_domain(found, choices), rising_times(found))
    require_even(found)
    return AR1(_spatial(found, choices), count)


def locations(found: Observations, choices: Choices) -> np.ndarray:
    """The sites, as the spatial field takes them."""
    if choices.neighbours is not None:
        return np.arange(found.shape[1])[:, None]
    points = nodes(found.axes) if found.axes or found.points is None else found.points
    if choices.sphere and found.space.directions[0] == "x":
        return points[:, ::-1]
    return points


def _spatial(found: Observations, choices: Choices) -> MarkovField:
    if choices.neighbours is not None:
        choices.refuse("the field is a CAR", *_SPATIAL, "sphere", *choices.mesh)
        return CAR(_graph(found, choices.neighbours), form=choices.form or "plain")
    choices.refuse("there are no neighbours", "form")
    domain = _domain(found, choices)
    field = _matern(domain, found, choices)
    if not choices.two_scales:
        return field
    choices.refuse("the field is a sum of two", "learn", "barrier")
    return Sum(short=field, long=Matern(_coarse(domain, found, choices)))


def _coarse(fine: _Space, found: Observations, choices: Choices) -> _Space:
    """A domain of the same kind as `fine`, for a field of long range."""
    if isinstance(fine, Mesh | SphereMesh):
        step = float(fine.diameter) / _COARSE
        return type(fine).from_points(
            _to_cover(found, choices), (step, 3 * step), cutoff=step / 2
        )
    spans = np.array([np.ptp(axis) for axis in fine.axes])
    counts = 2 + (_COARSE * spans / np.linalg.norm(spans)).astype(int)
    axes = [
        np.linspace(axis[0], axis[-1], min(len(axis), count))
        for axis, count in zip(fine.axes, counts, strict=True)
    ]
    if isinstance(fine, SphereLattice) and fine.periodic:
        # A last column would crowd the first.
        axes[1] = np.linspace(0, 360, len(axes[1]), endpoint=False)
    return type(fine)(*axes)


def _matern(domain: _Space, found: Observations, choices: Choices) -> MarkovField:
    if choices.type_g:
        return TypeG(domain, anisotropic=choices.anisotropic)
    if not choices.has_nu:
        alpha = 2 if choices.alpha is None else choices.alpha
        learn = choices.learn or ()
        barrier = regions.barrier_of(found, choices)
        if barrier is not None:
            _check_barrier(Barrier.of(barrier, domain), domain)
        return Matern(
            domain,
            alpha=alpha,
            anisotropic=choices.anisotropic and "direction" not in learn,
            learn=learn,
            barrier=barrier,
        )
    choices.refuse(
        "the smoothness is set by nu", "alpha", "anisotropic", "learn", "barrier"
    )
    if choices.nu is None:
        raise InputError(
            f"On a mesh or a grid, {option('estimate_nu', True)} needs a start, which "
            "sets the interval that nu stays in. In the plane, say "
            f"{option('nu', 0.5)} for 0 to 1, or {option('nu', 1.5)} for 1 to 2."
        )
    alpha = as_floats(choices.nu, "nu") + domain.dimension / 2
    is_whole = not alpha.shape and alpha % 1 == 0
    if is_whole and not choices.estimate_nu and alpha > domain.dimension / 2:
        return Matern(domain, alpha=int(alpha))  # which is exact
    return FractionalMatern(domain, nu=choices.nu, estimate_nu=choices.estimate_nu)


def _check_barrier(barrier: Barrier | None, domain: _Space) -> None:
    """Refuse one that would change nothing."""
    rows, columns = domain.host_stiffness().nonzero()
    ends = (domain.nodes[side[rows < columns]] for side in (rows, columns))
    if barrier is not None and barrier.crosses(*ends).any():
        return
    spans = "is empty"
    if barrier is not None:
        spans = f"spans {extent(barrier.segments.reshape(-1, 2))}"
    raise InputError(
        f"The barrier passes between no two nodes of the field. It {spans}, and the "
        f"{domain.kind()} spans {extent(domain.nodes)}. Check that both have the same "
        f"reference system; the data's is set with {option('crs')}."
    )


def _domain(found: Observations, choices: Choices) -> _Space:
    space = found.space
    if choices.sphere and not (space.geographic and len(space.names) == 2):
        raise InputError(
            f"{option('sphere', True)} needs a longitude and a latitude in degrees, "
            f"and no third coordinate. Name them with {option('coords')}."
        )
    if found.kind == "grid":
        choices.refuse("the field lies on the data's own grid", *choices.mesh)
        return (SphereLattice if choices.sphere else Lattice)(*found.axes)
    settings = dict(choices.mesh)
    order = slice(None, None, -1 if choices.sphere else 1)
    if found.corners is not None:
        settings["boundary"] = found.corners[:, order]
    kind = SphereMesh if choices.sphere else Mesh
    points = _to_cover(found, choices)
    copies = found.shape[0] if choices.is_linked and choices.family != "gaussian" else 1
    # Each replicate's field sees only its share of the sites, and needs less detail.
    step = int(min(copies * len(points) / _MANY_SITES, copies**0.5))
    if step > 1 and not settings:
        some = np.random.default_rng(0).permutation(points)[::step]
        if (mesh := kind.from_points(some)).interpolation(points)[2].all():
            return mesh
    return kind.from_points(points, **settings)


def _to_cover(found: Observations, choices: Choices) -> np.ndarray:
    """The sites, and some points round the region that is to be mapped."""
    sites = locations(found, choices)
    if not found.region:
        return sites
    around = regions.to_cover(found.region)
    return np.vstack([sites, around[:, ::-1] if choices.sphere else around])


def _graph(found: Observations, neighbours: object) -> Graph:
    """The graph of the neighbours, with its nodes in the order of the table's areas."""
    ids = list(found.ids)
    if not ids:
        raise InputError(
            f"{option('neighbours')} needs the column that names each row's area. "
            f"Give it with {option('id')}."
        )
    if isinstance(neighbours, str | os.PathLike):
        is_gal = os.fspath(neighbours).lower().endswith(".gal")
        read = (readers.read_gal if is_gal else readers.read_edges)(neighbours, ids)
    elif isinstance(neighbours, pd.DataFrame):
        read = readers.read_edges(neighbours, ids)
    elif isinstance(neighbours, Graph):
        own = neighbours.arguments()["ids"]
        read = readers.read_graph(neighbours.weights(), own, ids)
    else:
        read = readers.read_matrix(neighbours, ids)
    for text in read.advice.notes:
        found.remarks.note(text)
    for text in read.advice.warnings:
        found.remarks.warn(text)
    return Graph(read.weights, ids)
