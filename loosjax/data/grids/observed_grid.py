"""From grids to observations, whose response stays on disk until it is asked for."""

import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from loosjax.data.formulas import Design, Formula
from loosjax.data.grids import axes, curved, selecting
from loosjax.data.grids.cube import Cube, Variables, build
from loosjax.data.grids.opening import (
    Grid,
    Held,
    holder,
    units_of,
    variable_names,
    warn_of_unused,
)
from loosjax.data.grids.values import load
from loosjax.data.meaning import names, reference
from loosjax.data.meaning.space import Space
from loosjax.data.observations import Encoding, Observations
from loosjax.data.remarks import counted, option
from loosjax.data.request import Request
from loosjax.errors import InputError

CHUNK = 4_000_000
"""Values read at a time, so that reading needs little memory beyond the result."""


def observe(formula: Formula, grids: Sequence[Grid], request: Request) -> Observations:
    """The response's grid sets the sites. Its other dimensions are replicates."""
    if request.id or request.wide:
        raise InputError(f"{option('id')} and {option('wide')} apply only to tables.")
    held = _find_response(formula, grids)
    stored = [array.name for _, array in held]
    cube = build(grids, held[0].grid, stored, request, is_response=True)
    _check_replicates(cube)
    replicates = cube.replicates()
    response = _Response(
        formula, cube, dict(zip(formula.responses, stored, strict=True))
    )
    sites = _placed_sites(cube)
    for name in formula.responses:  # so that a file's faults are mostly known at once
        response.variable(name, 0, 1)

    predictors = cube.variables(formula.predictors)
    design, X = _design(predictors, response)
    shape = cube.shape
    if len(X) == 1:  # the covariates are the same in every replicate
        X = X[0]
        shape = shape[1:]
    known = np.asarray(np.isfinite(X).all(axis=-1))
    X[~known] = 0.0
    if X.shape[:-1] != shape:
        X = np.broadcast_to(X, (*shape, X.shape[-1]))
    noise_sd = _noise_sd(request.precision, response) if request.precision else None
    groups, group_labels = _groups(request.group, response)
    warn_of_unused([cube.main, *cube.others], request.names, request.remarks)

    frame = cube.frame
    _check_system(frame.space, request)
    is_straight = frame.is_lattice and request.grid is not False
    lattice = tuple(values.ravel() for values in frame.values) if is_straight else ()
    points = None if is_straight else frame.points[sites, ::-1]
    if points is not None and _may_be_curved(frame, request, sites):
        cells = points.reshape(*frame.sizes.values(), 2)
        lattice = curved.lattice_axes(cells, frame.space.geographic, request.remarks)
    if request.grid and not lattice:
        raise InputError(
            f"{' and '.join(frame.space.names)} are not the axes of a rectangular "
            f"grid. Leave out {option('grid', True)} to fit the cells as points."
        )
    return Observations(
        encoding=Encoding(
            kind="grid" if lattice else "points",
            design=design,
            space=frame.space if is_straight else frame.space.reversed(),
            replicates=replicates,
            weights=request.weights,
            response=formula.spell(formula.left),
            units=str(held[0].array.attrs.get("units", "")) if formula.is_plain else "",
            variable_units=predictors.units | units_of([cube.main], formula.responses),
        ),
        covariates=X[..., sites, :],
        has_covariates=np.broadcast_to(known, shape)[..., sites],
        layout=dataclasses.replace(cube.layout(), sites=sites),
        loader=lambda start, stop: response.read(start, stop)[:, sites],
        axes=lattice,
        points=points,
        dimensions=tuple(frame.sizes) if lattice and not is_straight else (),
        noise_sd=None if noise_sd is None else noise_sd[:, sites],
        groups=None if groups is None else groups[:, sites],
        group_labels=group_labels,
        remarks=request.remarks,
    )


def _check_system(space: Space, request: Request) -> None:
    if reference.differ(space, Space(crs=request.crs)):
        raise InputError(
            f"The grid is in {reference.name(space)}, and is fitted as it is. Leave "
            f"out {option('crs')}."
        )


def _may_be_curved(frame: axes.Frame, request: Request, sites: object) -> bool:
    """Whether positions are given for every cell of two dimensions."""
    is_wanted = request.grid or (request.grid is None and not request.as_points)
    is_flat = len(frame.sizes) == len(frame.values) == 2 and isinstance(sites, slice)
    return bool(is_wanted and is_flat and not (frame.is_lattice or request.spherical))


def _placed_sites(cube: Cube) -> slice | Int[np.ndarray, " sites"]:
    """The cells that have a position. The others are left out, and reported."""
    frame = cube.frame
    remarks = cube.request.remarks
    if frame.is_lattice:
        return slice(None)
    for name in frame.space.names:
        remarks.check_sentinels(name, cube.main.dataset[name].to_numpy())
    time = axes.time_of(cube.main.dataset)
    along = cube.main.dataset[time].dims if time else ()
    if len(frame.sizes) > 2 or (len(frame.sizes) == 2 and frame.sizes.keys() & along):
        remarks.warn(
            f"The positions change along {' and '.join(frame.sizes)}, so all of those "
            f"cells are sites of one field. For one time, use {option('select')}."
        )
    if (placed := frame.placed).all():
        return slice(None)
    first = cube.layout().locate(0, int(placed.argmin()))
    remarks.warn(
        f"Dropped {counted((~placed).sum(), 'site')} whose position is missing, first "
        f"at {first}."
    )
    return np.flatnonzero(placed)


class _Gap(NamedTuple):
    """Where something that the response needs is lacking, and what to say of it."""

    lacking: Bool[np.ndarray, "#replicates #sites"]
    fault: str
    remedy: str = "Correct it, or set the response to NaN there."


@dataclasses.dataclass(frozen=True, eq=False)
class _Response:
    """The response, read on demand. It must be missing in each of the `gaps`."""

    formula: Formula
    cube: Cube
    stored_names: dict[str, Hashable]
    gaps: list[_Gap] = dataclasses.field(default_factory=list)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "replicates sites"]:
        """Replicates `start` to `stop`, checked against the covariates."""
        y = np.empty((stop - start, self.cube.shape[1]))
        for first, block in self.blocks(start, stop):
            y[first - start : first - start + len(block)] = block
            for lacking, fault, remedy in self.gaps:
                part = (
                    lacking[first : first + len(block)] if len(lacking) > 1 else lacking
                )
                if (bad := part & ~np.isnan(block)).any():
                    replicate, site = np.argwhere(bad)[0]
                    where = self.cube.layout().locate(first + replicate, site)
                    raise InputError(
                        f"{fault} at {counted(bad.any(axis=0).sum(), 'node')} where "
                        f"the response is observed, such as {where}. {remedy}"
                    )
        return y

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """A few replicates at a time, each block with the number of its first."""
        step = max(CHUNK // self.cube.shape[1], 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            columns = {
                n: self.variable(n, first, last).ravel() for n in self.stored_names
            }
            yield first, self.formula.response(columns).reshape(last - first, -1)

    def variable(
        self, name: str, start: int, stop: int
    ) -> Float[np.ndarray, "replicates sites"]:
        """Replicates `start` to `stop` of one variable of the formula's left side."""
        cube = self.cube
        array = cube.main.dataset[self.stored_names[name]]
        sizes = {**cube.leading, **cube.frame.sizes}
        skipped = 0
        if cube.leading:
            # Only the outermost dimension is sliced, so a few more may be read.
            outer, *inner = cube.leading
            each = math.prod(cube.leading[dim] for dim in inner)
            span = slice(start // each, math.ceil(stop / each))
            array = array.isel({outer: span}, missing_dims="ignore")
            sizes[outer] = span.stop - span.start
            skipped = span.start * each
        values = load(array, cube.request)
        values = values.isel({dim: 0 for dim in values.dims if dim not in sizes})
        flat = values.set_dims(sizes).to_numpy().reshape(-1, cube.shape[1])
        flat = flat[start - skipped : stop - skipped].astype(float, copy=False)
        if not cube.frame.is_lattice:
            flat = np.where(cube.frame.placed[None], flat, np.nan)

        def where(index: int) -> str:
            replicate, site = divmod(index, cube.shape[1])
            return cube.layout().locate(start + replicate, site)

        cube.request.remarks.check_sentinels(name, flat, where)
        return flat


def _find_response(formula: Formula, grids: Sequence[Grid]) -> list[Held]:
    """The variables of the formula's left side, which must be in one grid."""
    found: list[Held] = []
    for name in formula.responses:
        if (held := holder([found[0].grid, *grids] if found else grids, name)) is None:
            raise names.absent("variable", name, variable_names(grids))
        if found and held.grid is not found[0].grid:
            raise InputError(
                "The response's variables are in different files. Merge them first."
            )
        if held.array.dtype.kind not in "biuf":
            raise InputError(f"The response {name!r} must hold numbers. Convert it.")
        found.append(held)
    return found


def _check_replicates(cube: Cube) -> None:
    """Times and ensemble members are replicates. Levels are so only if asked."""
    dataset = cube.main.dataset
    asked = set()
    for name in names.as_names(cube.request.replicate):
        if (found := selecting.coordinate(dataset, name)) is None:
            raise names.absent(
                "dimension", name, list(dataset.dims), f"Check {option('replicate')}."
            )
        if set(found.dims) & cube.frame.sizes.keys():
            raise InputError(
                f"{name!r} is space, so it cannot be {option('replicate')}."
            )
        asked.update(found.dims)
    for dim, size in cube.leading.items():
        if dim not in asked and axes.direction_of(dataset[dim]) == "z":
            one = f"{dim}={dataset[dim].to_numpy()[0]}"
            raise InputError(
                f"The response has {size} levels along {dim}. Choose one with "
                f"{option('select', one)}, or treat them as independent with "
                f"{option('replicate', dim)}."
            )
    time = axes.time_of(dataset)
    if time and any(dim in cube.leading for dim in dataset[time].dims):
        dates = dataset[time].to_numpy()
        if pd.isna(dates).any():
            raise InputError(f"Some of {time!r} are missing. Drop those times first.")
        if repeats := len(dates) - len(np.unique(dates)):
            cube.request.remarks.warn(
                f"{time!r} repeats {counted(repeats, 'date')}. Each counts as a "
                "replicate of its own."
            )


def _design(
    predictors: Variables, response: _Response
) -> tuple[Design, Float[np.ndarray, "#replicates #sites covariates"]]:
    """The design and the covariates. Their gaps are added to the response's."""
    columns, extent, _ = predictors
    training = np.ones(extent, dtype=bool)
    for name, column in columns.items():
        if (lacking := pd.isna(column).reshape(extent)).any():
            covers = [
                w for w in response.cube.request.remarks.warnings if repr(name) in w
            ]
            remedy = " ".join(
                [*covers, "Fill it in, or set the response to NaN there."]
            )
            response.gaps.append(_Gap(lacking, f"Covariate {name!r} is NaN", remedy))
            training &= ~lacking
            if not training.any():
                raise InputError(f"Covariate {name!r} is NaN everywhere. {remedy}")

    def learn() -> Design:
        rows = training.ravel()
        chosen = columns if rows.all() else {n: c[rows] for n, c in columns.items()}
        given = response.cube.request.design
        return given or Design.learn(response.formula, chosen, int(rows.sum()))

    design = learn()
    if design.levels or design.state:
        # A level that is found only at sea must get no column if the data are of land.
        observed = np.zeros(extent, dtype=bool)
        for first, block in response.blocks(0, response.cube.shape[0]):
            pooled = tuple(k for k in range(2) if extent[k] == 1)
            rows = slice(first, first + len(block)) if extent[0] > 1 else slice(1)
            observed[rows] |= (~np.isnan(block)).any(axis=pooled, keepdims=True)
            if observed.all():
                break
        if not observed.all() and (training & observed).any():
            training &= observed
            design = learn()
    X = design.matrix(columns, math.prod(extent), strict=False)
    X = X.reshape(*extent, len(design.columns))
    for k, name in enumerate(design.columns):
        if (lacking := ~np.isfinite(X[..., k]) & training).any():
            remedy = "Choose a transform that is defined at them all."
            response.gaps.append(
                _Gap(lacking, f"Covariate {name} is NaN or infinite", remedy)
            )
    return design, X


def _noise_sd(name: str, response: _Response) -> Float[np.ndarray, "replicates sites"]:
    columns, extent, _ = response.cube.variables({name: "number"})
    values = np.reshape(columns[name], extent)
    valid = np.isfinite(values) & (values > 0)
    response.gaps.append(
        _Gap(~valid, f"{response.cube.request.about_precision} is not positive")
    )
    return np.broadcast_to(values, response.cube.shape)


def _groups(
    name: str | None, response: _Response
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if not name:
        return None, ()
    columns, extent, _ = response.cube.variables({name: "label"})
    labels = pd.Categorical(columns[name])
    codes = labels.codes.reshape(extent).astype(int)
    response.gaps.append(_Gap(codes < 0, f"The group {name!r} is missing"))
    return np.broadcast_to(codes, response.cube.shape), tuple(labels.categories)
