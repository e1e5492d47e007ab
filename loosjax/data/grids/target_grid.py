"""From grids to the places at which to predict."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from loosjax.data.files import limits
from loosjax.data.grids import axes
from loosjax.data.grids.cube import Cube, build
from loosjax.data.grids.opening import Grid, holder
from loosjax.data.meaning import reference
from loosjax.data.novelty import check_covariates, match_replicates, roles_in
from loosjax.data.observations import Encoding, Targets
from loosjax.data.remarks import counted, option
from loosjax.data.request import Request
from loosjax.errors import InputError


def targets(fitted: Encoding, grids: Sequence[Grid], request: Request) -> Targets:
    """One target for each cell of the first grid. The rest may hold covariates."""
    if fitted.kind == "points" and not fitted.space.names:
        raise InputError("The fit has no coordinates. Give the covariates as a table.")
    if fitted.kind == "areas":
        raise InputError(f"The fit is of areas. Give a table with {fitted.id!r} in it.")
    cube = _cube(fitted, grids, request)
    roles = roles_in(fitted, lambda name: bool(holder(grids, name)), request.remarks)
    columns, extent, units = cube.variables(roles)
    X = fitted.design.matrix(columns, math.prod(extent))
    X = X.reshape(*extent, X.shape[1])
    X = np.broadcast_to(X, (extent[0], cube.shape[1], X.shape[2]))
    replicate = None
    if extent[0] == 1:
        X = X[0]
        cube = dataclasses.replace(cube, leading={})
    else:
        replicate = match_replicates(fitted, cube.replicates(), request.remarks)
    usable = np.asarray(np.isfinite(X).all(axis=-1) & cube.frame.placed)
    if not usable.all():
        request.remarks.warn(
            f"No prediction in {counted((~usable).sum(), 'cell')}, where a coordinate "
            "or covariate is missing or undefined."
        )
    check_covariates(fitted, columns, units, request.remarks)
    order = [cube.frame.space.directions.index(d) for d in fitted.space.directions]
    return Targets(
        cube.frame.points[:, order],
        X,
        usable,
        cube.layout(scalars=False),  # the date of a file of heights is not the fit's
        replicate=replicate,
        notes=tuple(request.remarks.notes),
        warnings=tuple(request.remarks.warnings),
    )


def _cube(fitted: Encoding, grids: Sequence[Grid], request: Request) -> Cube:
    space = fitted.space
    main = grids[0]
    own = space.xyz_names
    named = bool(request.coords) or all(name in main.dataset.coords for name in own)
    if named and not request.coords:
        request = dataclasses.replace(request, coords=own)
    variables = [
        held.array.name
        for name in fitted.design.roles
        if (held := holder([main], name))
    ]
    spanning = [name for name, v in main.dataset.data_vars.items() if v.ndim]
    widest = max(spanning, key=lambda name: main.dataset[name].size, default=None)
    # Covariates from elsewhere, such as the year, follow the grid's own dimensions.
    variables += [widest] if widest else []
    cube = build(grids, main, variables, request, is_response=False)
    frame = cube.frame
    is_elsewhere = reference.differ(frame.space, space)
    is_alike = named or is_elsewhere or frame.space.geographic == space.geographic
    if set(frame.space.directions) != set(space.directions) or not is_alike:
        raise InputError(
            f"The fit's coordinates are {', '.join(own)}, but the new grid has "
            f"{', '.join(frame.space.names)}. If those are the same, name them with "
            f"{option('coords')}. If not, give both a reference system with "
            f"{option('crs')}."
        )
    limits.require_values(
        cube.shape[1] * len(own),
        "the new coordinates",
        f"Choose a smaller box with {option('select')}.",
    )
    leading = dict(cube.leading)
    if not variables and (time := axes.time_of(cube.main.dataset)):
        leading = {str(d): n for d, n in cube.main.dataset[time].sizes.items() if n > 1}
    values = reference.converted(frame.values, frame.space, space, request.remarks)
    like = space.ordered(frame.space.directions)
    if not reference.known(frame.space) and not space.geographic:
        stated = zip(frame.space.units, like.units, strict=True)
        assumed = tuple(given or usual for given, usual in stated)
        own_space = dataclasses.replace(frame.space, crs=space.crs, units=assumed)
        cube = dataclasses.replace(cube, own_space=own_space)
    frame = dataclasses.replace(frame, space=like, values=tuple(values))
    return dataclasses.replace(cube, frame=frame, leading=leading)
