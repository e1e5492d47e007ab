"""From a table to observations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from loosjax.data import shapes
from loosjax.data.files import limits
from loosjax.data.formulas import Design, Formula
from loosjax.data.grids.opening import Grid
from loosjax.data.layouts import TableLayout
from loosjax.data.meaning.labels import Column, Role
from loosjax.data.meaning.space import Space
from loosjax.data.meaning.times import Replicates
from loosjax.data.observations import Encoding, Observations, Targets
from loosjax.data.parsing.columns import Table
from loosjax.data.remarks import counted, option
from loosjax.data.request import Request
from loosjax.data.tables import positions, regular, replication, sites, variables
from loosjax.errors import InputError, some


class _Extras(NamedTuple):
    """The columns that the options of the same names point to, if they were given."""

    replicate: pd.Categorical | None
    id: pd.Categorical | None
    group: pd.Categorical | None
    noise_sd: Float[np.ndarray, " rows"] | None


def observe(
    formula: Formula, table: Table, grids: Sequence[Grid], request: Request
) -> Observations:
    """Read a long or wide table. Covariates that it lacks may lie in the grids."""
    wide, choices = replication.find_wide(formula, table, request)
    rows = variables.select(table, choices, request.replicate)
    taken = [table.find(name) for name in formula.responses]
    places = None
    outlines = positions.geometry(table)
    if not shapes.are_polygons(outlines) or (request.coords and not request.id):
        outlines = None
    if outlines is not None and not request.id:
        request = dataclasses.replace(request, id=str(outlines.name))
    if request.is_placeless and not (request.coords or request.grid or request.id):
        places = positions.Places(Space(), np.zeros((len(rows), 0)))
        request = dataclasses.replace(request, grid=False)
    elif request.coords or request.grid or not request.id:
        places = positions.find(table, request, taken, rows)
    if places is not None and places.space.names and not request.id:
        places = positions.without_origin(table, places)
        places = positions.in_system(table, places, request.crs)
    response = _response(formula, table, wide, rows)
    columns, units = variables.gather(
        table, formula.predictors, rows, places, grids, request
    )
    extras = _extras(table, request, rows)

    # A row needs a place to be a site at all, and the rest only to be an observation.
    placing = _given((request.replicate, extras.replicate), (request.id, extras.id))
    if places is not None:
        placing |= dict(zip(places.space.names, places.points.T, strict=True))
    needed = _given((request.group, extras.group), (request.precision, extras.noise_sd))
    observed = _complete(table, rows, response, placing | needed | columns)
    response[:, ~observed] = np.nan
    if places is not None and request.grid is None and not request.id:
        request = _choose_grid(places.points, observed, extras.replicate, request)
    kept = observed
    if request.grid or request.id:  # lattices and graphs keep their gaps
        kept = ~np.any([pd.isna(column) for column in placing.values()], axis=0)
    design, X = _design(formula, request.design, table, columns, rows, observed)

    # Each row has a replicate, but in a wide table each column has one instead.
    of_row = np.zeros(len(rows), dtype=int)
    of_column = None
    replicates = Replicates()
    if wide:
        replicates, of_column = replication.of_headings(table, wide)
    elif request.replicate and extras.replicate is not None:
        replicates, position = replication.of_column(
            table, request.replicate, extras.replicate[kept], request.linked
        )
        of_row = position[extras.replicate.codes]
    found = sites.assign(
        table,
        rows[kept],
        places and dataclasses.replace(places, points=places.points[kept]),
        None if extras.id is None else extras.id[kept],
        of_row[kept],
        request,
    )
    shape = (len(replicates.labels), found.count)
    limits.require_values(
        shape[0] * shape[1],
        f"{shape[0]:,} replicates by {shape[1]:,} sites",
        f"Check that {option('replicate')} names the right column.",
    )

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        """The values of the kept rows, as (replicates, sites)."""
        result = np.full(shape, fill)
        replicate = of_row[None, kept] if of_column is None else of_column[:, None]
        result[replicate, found.of_row] = values
        return result

    y = spread(response[:, kept], np.nan)
    covariates, known = _by_site(
        X[kept], None if wide else of_row[kept], found.of_row, shape
    )
    site_of_row, replicate_of_row = np.full((2, len(table.frame)), -1)
    site_of_row[rows[kept]] = found.of_row
    if of_column is None:
        replicate_of_row[rows[kept]] = of_row[kept]
        layout = TableLayout(table, site_of_row, found.count, replicate_of_row)
    else:
        headings = tuple(table.columns[wide[k]] for k in np.argsort(of_column))
        layout = TableLayout(table, site_of_row, found.count, None, headings)
    every_row = None
    if places is not None and found.kind == "points":
        usable = np.asarray(
            np.isfinite(X).all(axis=1) & np.isfinite(places.points).all(axis=1)
        )
        every_row = Targets(
            places.points,
            X,
            usable if extras.replicate is None else usable & ~extras.replicate.isna(),
            TableLayout.of_rows(table, rows),
            replicate=of_row if request.replicate else None,
        )
    groups = (
        None if extras.group is None else extras.group[kept].remove_unused_categories()
    )
    space = found.space
    of_sites = ()
    if outlines is not None:
        own = rows[kept][np.unique(found.of_row, return_index=True)[1]]
        of_sites = shapes.to_bytes(outlines.to_numpy()[own])
        space = dataclasses.replace(
            space, crs=shapes.space_of(outlines).crs or request.crs
        )
    first = wide[0] if wide else table.require(formula.responses[0])
    return Observations(
        encoding=Encoding(
            kind=found.kind,
            design=design,
            space=space,
            replicates=replicates,
            response=formula.spell(formula.left),
            units=table.units(first) if formula.is_plain else "",
            id=request.id,
            weights=request.weights,
            variable_units=units | _stated(formula.responses[0], table.units(first)),
        ),
        covariates=covariates,
        has_covariates=known,
        layout=layout,
        loader=lambda start, stop: y[start:stop],
        axes=found.axes,
        points=found.points,
        ids=found.ids,
        shapes=of_sites,
        noise_sd=None
        if extras.noise_sd is None
        else spread(extras.noise_sd[kept], np.nan),
        groups=None if groups is None else spread(groups.codes, -1),
        group_labels=() if groups is None else tuple(groups.categories),
        rows=every_row,
        remarks=request.remarks,
    )


def _stated(name: str, unit: str) -> dict[str, str]:
    return {name: unit} if unit else {}


def _given(*named: tuple[str | None, Column | None]) -> dict[str, Column]:
    return {name: column for name, column in named if name and column is not None}


def _choose_grid(
    points: Float[np.ndarray, "rows coordinates"],
    observed: Bool[np.ndarray, " rows"],
    labels: pd.Categorical | None,
    request: Request,
) -> Request:
    """The request, for a grid if the rows are a large lattice: a mesh would be slow."""
    placed = np.isfinite(points).all(axis=1)
    replicate = np.zeros(len(points), dtype=int) if labels is None else labels.codes
    if not regular.is_raster(points[placed], observed[placed], replicate[placed]):
        return request
    request.remarks.note(
        "The points are a large lattice, so they were read as a grid. To keep them as "
        "points, say grid=False (--no-grid)."
    )
    return dataclasses.replace(request, grid=True)


def _response(
    formula: Formula, table: Table, wide: Sequence[int], rows: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "columns rows"]:
    """The formula's left side: one column of it, or all those of a wide table."""
    shape = (len(wide) or 1, len(rows))
    columns = {}
    for name in formula.responses:
        own = table.find(name)
        found = np.array(
            [table.numbers(k, rows) for k in (wide if own is None else [own])]
        )
        table.remarks.check_sentinels(name, found)
        if _ends_in_total(found):
            table.remarks.warn(
                f"{name!r} in {table.where(rows[-1])} is the sum of all the rows above "
                "it. If that is a row of totals, delete it: it is read as data."
            )
        columns[name] = np.broadcast_to(found, shape).flatten()
    return formula.response(columns).reshape(shape)


def _ends_in_total(values: Float[np.ndarray, "columns rows"]) -> bool:
    """Whether the last row is the sum of the rest, and too large to be so by chance."""
    if not values.size:
        return False
    above, last = np.nan_to_num(values[:, :-1]), values[:, -1]
    is_large = np.abs(last) > 3 * np.abs(above).max(axis=1, initial=0)
    is_sum = np.isclose(above.sum(axis=1), last, rtol=1e-4, atol=0)
    return bool((is_large & is_sum).all())


def _extras(table: Table, request: Request, rows: Int[np.ndarray, " rows"]) -> _Extras:
    def read(keyword: str, name: str | None, role: Role) -> Any:
        if not name:
            return None
        return table.read(table.require(name, f"Check {option(keyword)}."), role, rows)

    extras = _Extras(
        replicate=read("replicate", request.replicate, "label"),
        id=positions.area_labels(table, request.id, rows) if request.id else None,
        group=read("group", request.group, "label"),
        noise_sd=read(
            "weights" if request.weights else "noise_sd", request.precision, "number"
        ),
    )
    if extras.noise_sd is not None and (bad := extras.noise_sd <= 0).any():
        raise InputError(
            f"{request.about_precision} must be positive, but is "
            f"{extras.noise_sd[bad][0]:g} in {table.where(rows[bad][0])}. Correct it."
        )
    return extras


def _complete(
    table: Table,
    rows: Int[np.ndarray, " rows"],
    response: Float[np.ndarray, "columns rows"],
    columns: dict[str, Column],
) -> Bool[np.ndarray, " rows"]:
    """Which rows have a response and all else. The rest are counted and reported."""
    observed = np.asarray(~np.isnan(response).all(axis=0))
    if not observed.any():
        raise InputError("The response is missing in every row. Check its column.")
    if not observed.all():
        table.remarks.note(
            f"The response is missing in {(~observed).sum():,} of "
            f"{counted(len(rows), 'row')}."
        )
    for name, column in columns.items():
        if (lost := observed & pd.isna(column)).any():
            observed = observed & ~lost
            if not observed.any():
                raise InputError(
                    f"No row is left once those without {name!r} are dropped. Fill it "
                    "in, or leave it out."
                )
            examples = ", ".join(table.where(row) for row in rows[lost][:3])
            table.remarks.warn(
                f"Dropped {counted(lost.sum(), 'row')} where {name!r} is missing: "
                f"{examples}{', ...' if lost.sum() > 3 else '.'}"
            )
    return observed


def _design(
    formula: Formula,
    given: Design | None,
    table: Table,
    columns: dict[str, Column],
    rows: np.ndarray,
    observed: np.ndarray,
) -> tuple[Design, np.ndarray]:
    training = {name: column[observed] for name, column in columns.items()}
    design = given or Design.learn(formula, training, int(observed.sum()))
    X = design.matrix(columns, len(rows), strict=False)
    for name, column in zip(design.columns, X.T, strict=True):
        if (bad := observed & ~np.isfinite(column)).any():
            raise InputError(
                f"Covariate {name} is NaN or infinite in {counted(bad.sum(), 'row')}: "
                f"{some(map(table.where, rows[bad][:3]))}. Choose a transform that is "
                "defined in them all."
            )
    return design, X


def _by_site(
    X: Float[np.ndarray, "rows covariates"],
    replicate: Int[np.ndarray, " rows"] | None,
    site: Int[np.ndarray, " rows"],
    shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The covariates by site, or by replicate too if they vary, and which are known."""
    finite = np.isfinite(X).all(axis=1)

    def scatter(
        extent: tuple[int, ...], *index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        covariates = np.zeros((*extent, X.shape[1]))
        covariates[index] = X[finite]
        known = np.zeros(extent, dtype=bool)
        known[index] = True
        return covariates, known

    covariates, known = scatter(shape[1:], site[finite])
    if replicate is None or np.array_equal(covariates[site[finite]], X[finite]):
        return covariates, known
    limits.require_values(
        shape[0] * covariates.size,
        "the covariates",
        "Use fewer covariates or replicates.",
    )
    return scatter(shape, replicate[finite], site[finite])
