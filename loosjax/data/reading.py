"""`read` for data to fit, and `read_new` for places to predict at. Neither uses JAX."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from loosjax.data import selection
from loosjax.data.files.sources import identify
from loosjax.data.formulas import Design, Formula
from loosjax.data.grids import observed_grid, target_grid
from loosjax.data.grids.opening import (
    Grid,
    open_grids,
    warn_of_unused,
    with_spare_raster,
)
from loosjax.data.meaning import reference, times
from loosjax.data.meaning.names import as_names
from loosjax.data.meaning.space import Space
from loosjax.data.observations import Encoding, Observations, Targets
from loosjax.data.parsing.columns import Table
from loosjax.data.remarks import option
from loosjax.data.request import Format, Request
from loosjax.data.tables import observed_table, target_table
from loosjax.data.tables.joins.opening import open_tables
from loosjax.errors import InputError


def read(
    formula: str,
    sources: object,
    linked: bool = False,
    spherical: bool = False,
    as_points: bool = False,
    design: Design | None = None,
    is_placeless: bool = False,
    *,
    crs: object = None,
    coords: str | Sequence[str] | None = None,
    replicate: str | None = None,
    select: object = None,
    grid: bool | None = None,
    wide: bool | str | Sequence[str] | None = None,
    id: str | None = None,
    noise_sd: str | None = None,
    weights: str | None = None,
    group: str | None = None,
    on: str | Sequence[str] | None = None,
    **file_format: object,
) -> Observations:
    """Read a formula's response and covariates from grids or from a table.

    Args:
        formula: Such as "t2m ~ I(z / 9806.65) + lsm".
        sources: A path, a data frame or an xarray object, or a list of them. Tables
            are stacked or joined. Grids beside the response's source give covariates.
        linked: Whether the model links the replicates, so that an empty one is kept.
        spherical: Whether the coordinates are longitude and latitude, by any names.
        as_points: Whether a curved grid is to stay as points, unless `grid` is True.
        design: A fit's own coding of the covariates. By default it is learned here.
        is_placeless: Whether a table needs no coordinates, unless `coords` names them.
        crs: The reference system of data that state none, or one to take points to.
        coords: The coordinates, eastward first, if their names are not the usual ones.
        replicate: The column of a long table that tells its replicates apart.
        select: Such as {"month": 7, "year": "1940:2023"} or ["lat=-34:-22"].
        grid: True reads a table as a lattice with gaps, as a large one is by default.
            False reads a grid as points.
        wide: The columns of a wide table, as "first:last", a pattern or a list.
        id: The column that names each row's area.
        noise_sd: The variable that holds known standard deviations of the noise.
        weights: The variable that holds the weights.
        group: The variable that holds a group's label for each value.
        on: The column that joins readings to a list of stations, or "A=B".
        file_format: The fields of `Format`, such as decimal="," or missing=-9999.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"lon": [5, 6, 5], "lat": [60, 61, 60], "day": [1, 1, 2]})
    >>> read("rain ~ 1", frame.assign(rain=[0.5, 2.0, 1.5]), replicate="day").y
    array([[0.5, 2. ],
           [1.5, nan]])
    """
    parsed = Formula.parse(formula)
    if noise_sd is not None and weights is not None:
        raise InputError(f"Give {option('noise_sd')} or {option('weights')}, not both.")
    request = Request(
        variables=parsed.variables,
        responses=parsed.responses,
        on=as_names(on),
        coords=as_names(coords),
        replicate=_name(replicate),
        select=selection.parse(select),
        grid=grid,
        wide=wide,
        id=_name(id),
        noise_sd=noise_sd,
        weights=_name(weights),
        is_placeless=is_placeless,
        group=_name(group),
        format=Format.of(**file_format),
        design=design,
        linked=linked,
        spherical=spherical,
        as_points=as_points,
        crs=reference.parse(crs),
    )
    table, grids, request = _open(sources, request, parsed.variables)
    if table is None:
        return observed_grid.observe(parsed, grids, request)
    return observed_table.observe(parsed, table, grids, request)


def read_new(
    fitted: Encoding,
    sources: object,
    *,
    crs: object = None,
    coords: str | Sequence[str] | None = None,
    replicate: str | None = None,
    select: object = None,
    id: str | None = None,
    on: str | Sequence[str] | None = None,
    **file_format: object,
) -> Targets:
    """Read places to predict at, with covariates coded as they were for the fit.

    The places are the table's rows if there is a table, and otherwise the cells of the
    first grid. The arguments are those of `read`.
    """
    request = Request(
        variables=(
            *fitted.design.roles,
            *fitted.space.names,
            *filter(None, [fitted.id]),
        ),
        coords=as_names(coords),
        replicate=_name(replicate),
        select=selection.parse(select),
        id=_name(id),
        on=as_names(on),
        format=Format.of(**file_format),
        crs=reference.parse(crs),
    )
    spare = {*fitted.space.names, *fitted.design.formula.optional}
    covariates = [n for n in fitted.design.roles if n not in spare]
    table, grids, request = _open(sources, request, covariates)
    if table is None:
        return target_grid.targets(fitted, grids, request)
    return target_table.targets(fitted, table, grids, request)


def read_outline(
    space: Space, source: object
) -> Float[np.ndarray, "corners coordinates"]:
    """A polygon's corners, from a table with the coordinates of `space`."""
    request = Request(variables=space.names)
    table, _, _ = _open(source, request)
    if table is None:
        raise InputError("A boundary is a table with one row for each corner.")
    return target_table.places_like(
        space, table, request, np.arange(len(table.frame))
    ).points


def _name(given: object) -> str | None:
    """A column's name as text. A data frame's may be a number, and even 0."""
    return None if given is None or given is False else str(given)


def _open(
    sources: object, request: Request, wanted: Sequence[str] = ()
) -> tuple[Table | None, list[Grid], Request]:
    """The sources' tables as one, if any, their grids, and the request as it stands."""
    tables, gridded = identify(sources)
    if request.on and len(tables) < 2:
        raise InputError(
            f"{option('on')} joins two tables. Give the readings and the list of "
            "stations, or leave it out."
        )
    grids = open_grids(gridded, () if tables else request.select, request)
    if not tables:
        return None, with_spare_raster(grids, wanted, request.remarks), request
    table, request = open_tables(tables, request)
    lacking = [n for n in wanted if table.find(n) is None and n not in times.PARTS]
    if request.wide or len(lacking) > 1:  # a wide table's response is no column
        lacking = [name for name in lacking if name != request.variables[0]]
    grids = with_spare_raster(grids, lacking, request.remarks)
    elsewhere = [name for name in request.variables if name not in table.columns]
    warn_of_unused(grids, elsewhere, request.remarks)
    return table, grids, request
