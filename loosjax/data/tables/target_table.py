"""From a table to the places at which to predict."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from loosjax.data.grids.opening import Grid, holder
from loosjax.data.layouts import TableLayout
from loosjax.data.meaning import names, reference
from loosjax.data.meaning.labels import Column, Role
from loosjax.data.meaning.space import Space
from loosjax.data.novelty import check_covariates, match_replicates, roles_in
from loosjax.data.observations import Encoding, Targets
from loosjax.data.parsing.columns import Table
from loosjax.data.remarks import counted, option
from loosjax.data.request import Request
from loosjax.data.tables import positions, replication, variables
from loosjax.errors import InputError


def targets(
    fitted: Encoding, table: Table, grids: Sequence[Grid], request: Request
) -> Targets:
    """One target for each selected row."""
    name = fitted.replicates.name
    if not request.replicate and name and table.find(name) is not None:
        request = dataclasses.replace(request, replicate=name)
    rows = variables.select(table, request.select, request.replicate)
    places = None
    points = np.zeros((len(rows), 0))
    ids = ()
    usable = np.ones(len(rows), dtype=bool)
    if fitted.kind == "areas":
        labels = positions.area_labels(table, request.id or fitted.id or "", rows)
        ids = tuple(np.where(labels.isna(), "", labels))
        usable = ~labels.isna()
    elif fitted.space.names:
        places = places_like(fitted.space, table, request, rows)
        order = [places.space.directions.index(d) for d in fitted.space.directions]
        points = places.points[:, order]
    roles = roles_in(
        fitted,
        lambda n: table.find(n) is not None or bool(holder(grids, n)),
        request.remarks,
    )
    in_each = _in_each_replicate(fitted, table, roles)
    wanted: dict[str, Role] = {
        name: role for name, role in roles.items() if name not in in_each
    }
    columns, units = variables.gather(table, wanted, rows, places, grids, request)
    X = fitted.design.matrix(columns, len(rows)) if not in_each else None
    if X is None:
        each = [
            {name: own.take(np.full(len(rows), k)) for name, own in in_each.items()}
            for k in range(len(fitted.replicates.labels))
        ]
        X = np.stack([fitted.design.matrix(columns | own, len(rows)) for own in each])
    usable = np.isfinite(X).all(axis=-1) & usable & np.isfinite(points).all(axis=1)
    is_lost = ~np.atleast_2d(usable).all(axis=0)
    if is_lost.any():
        request.remarks.warn(
            f"No prediction in {counted(is_lost.sum(), 'row')}, where a coordinate "
            "or covariate is missing or undefined: first "
            f"{table.where(rows[is_lost][0])}."
        )
    check_covariates(fitted, columns | in_each, units, request.remarks)
    replicate = np.arange(len(X)) if in_each else None
    if request.replicate and fitted.replicates.name:
        labels = table.labels(table.require(request.replicate), rows)
        found, position = replication.of_labels(
            table, request.replicate, list(labels.categories)
        )
        matched = match_replicates(fitted, found, request.remarks)[position]
        replicate = np.append(matched, -1)[labels.codes]
    return Targets(
        points,
        X,
        usable,
        TableLayout.of_rows(table, rows),
        ids=ids,
        replicate=replicate,
        notes=tuple(request.remarks.notes),
        warnings=tuple(request.remarks.warnings),
    )


def _in_each_replicate(
    fitted: Encoding, table: Table, roles: Mapping[str, Role]
) -> dict[str, Column]:
    """The replicates' own variable, if the formula uses it and the table lacks it.

    The table then stands for each replicate in turn, as one grid does for every year.
    """
    name, labels = fitted.replicates.name, fitted.replicates.labels
    if name not in roles or table.find(name) is not None:
        return {}
    if roles[name] == "label":
        return {name: pd.Categorical(labels)}
    return {name: np.asarray(pd.to_numeric(list(labels), errors="coerce"), dtype=float)}


def places_like(
    space: Space, table: Table, request: Request, rows: np.ndarray
) -> positions.Places:
    """Coordinates of the same kind as the fit's, in its convention of longitude."""
    own = space.xyz_names
    columns = [k for name in own if (k := _column(table, name)) is not None]
    shapes = positions.geometry(table)
    if request.coords:
        named = positions.named_columns(table, request.coords)
        found = positions.of_columns(table, named, rows, request)
    elif len(columns) == len(own) and not (space.crs and shapes is not None):
        found = positions.of_columns(table, columns, rows, request)
    elif shapes is not None and (space.crs or space.geographic or not shapes.crs):
        found = positions.of_geometry(table, shapes, rows)
    elif reference.known(space) and (
        pairs := positions.likely_columns(table, planar=bool(request.crs))
    ):
        found = positions.of_columns(table, pairs[0], rows, request)
    else:
        found = None
    if found is None or found.points.shape[1] != len(own):
        raise InputError(
            f"The fit's coordinates are {', '.join(own)}, which the new table lacks. "
            f"Name the columns that hold them with {option('coords')}."
        )
    found = positions.declared(table, found, request.crs)
    like = space.ordered(sorted(space.directions))
    given = dataclasses.replace(found.space, directions=like.directions)
    points = reference.converted([*found.points.T], given, space, table.remarks)
    # A column in another system is not the fit's coordinate, whatever its name.
    is_moved = reference.differ(given, space) and given.names != like.names
    return positions.Places(
        like, np.column_stack(points), () if is_moved else found.columns
    )


def _column(table: Table, heading: str) -> int | None:
    """The column with this heading, or with the same but for its units."""
    found = table.find(heading)
    return table.find(names.split_units(heading)[0]) if found is None else found
