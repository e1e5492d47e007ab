"""Giving each row of a table its site: a point, an area, or a node of a lattice."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from loosjax.data.meaning import names
from loosjax.data.meaning.space import Space
from loosjax.data.observations import Kind
from loosjax.data.parsing.columns import Table
from loosjax.data.remarks import counted, option
from loosjax.data.request import Request
from loosjax.data.tables import regular
from loosjax.data.tables.positions import Places
from loosjax.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """The sites, as `Observations` describes them, and the site of each row."""

    kind: Kind
    of_row: Int[np.ndarray, " rows"]
    count: int
    space: Space
    axes: tuple[np.ndarray, ...] = ()
    points: Float[np.ndarray, "sites coordinates"] | None = None
    ids: tuple[str, ...] = ()


def assign(
    table: Table,
    rows: Int[np.ndarray, " rows"],
    places: Places | None,
    ids: pd.Categorical | None,
    replicate: Int[np.ndarray, " rows"],
    request: Request,
) -> Sites:
    """Sites in the order of their first rows. No two rows of a replicate share one."""
    if request.grid and places is not None:
        return _on_lattice(table, rows, places, replicate)
    if places is not None and not places.space.names:  # each row is a site of its own
        return Sites(
            "points", np.arange(len(rows)), len(rows), Space(), points=places.points
        )
    keys = [] if places is None else list(places.points.T + 0.0)  # -0.0 is 0.0
    place = _numbered([*keys, *([] if ids is None else [ids.codes])])
    repeat = pd.Series(place).groupby([place, replicate]).cumcount().to_numpy()
    site = _numbered([place, repeat])
    first = np.unique(site, return_index=True)[1]
    if repeat.any():
        _report_repeats(table, rows[repeat > 0], len(rows), request)
    labels = () if ids is None else tuple(ids[first])
    if places is None:
        return Sites("areas", site, len(first), Space(), ids=labels)
    points = places.points[first]
    if ids is None and request.grid is None and not repeat.any():
        _suggest_grid(table, points)
    return Sites(
        "points" if ids is None else "areas",
        site,
        len(first),
        places.space,
        points=points,
        ids=labels,
    )


def _numbered(keys: list[np.ndarray]) -> np.ndarray:
    """A number for each distinct combination, in the order of first appearance."""
    return pd.Series(keys[0]).groupby(keys, sort=False).ngroup().to_numpy()


def _report_repeats(
    table: Table, repeats: np.ndarray, total: int, request: Request
) -> None:
    found = (
        f"A location is repeated in {counted(len(repeats), 'row')}, first in "
        f"{table.where(repeats[0])}."
    )
    if request.replicate or len(repeats) < total / 3:
        return table.remarks.note(found)
    likely = [name for name in table.columns if names.stem(name) in names.TIME]
    table.remarks.warn(
        f"{found} If the rows are of different times, name that column with "
        f"{option('replicate', likely[0] if likely else None)}."
    )


def _suggest_grid(table: Table, points: np.ndarray) -> None:
    found = regular.snap(points) if len(points) >= 16 else None
    if found and len(points) >= found.size / 2:
        table.remarks.note(
            f"The points lie on a lattice, so {option('grid', True)} can fit them as a "
            "grid."
        )


def _on_lattice(
    table: Table,
    rows: Int[np.ndarray, " rows"],
    places: Places,
    replicate: Int[np.ndarray, " rows"],
) -> Sites:
    found = regular.snap(places.points[:, ::-1])
    if found is None:
        raise InputError(
            f"The points do not form a lattice in {' and '.join(places.space.names)}, "
            f"or fill under {regular.LEAST_FILLED:.0%} of one. Leave out "
            f"{option('grid', True)} to fit them as scattered points."
        )
    cell = replicate * found.size + found.nodes
    if (again := pd.Index(cell).duplicated()).any():
        first, second = rows[cell == cell[again.argmax()]][:2]
        raise InputError(
            f"One cell of the grid is in both {table.where(first)} and "
            f"{table.where(second)}. Name the column that tells them apart with "
            f"{option('replicate')}, or leave out {option('grid', True)}."
        )
    step = min(np.diff(axis).min() for axis in found.axes)
    moved = f" Coordinates were moved by up to {found.moved:.2g} to lie on it."
    table.remarks.note(
        f"The rows form a grid of {' by '.join(str(len(a)) for a in found.axes)}."
        + (moved if found.moved > 1e-6 * step else "")
    )
    return Sites(
        "grid", found.nodes, found.size, places.space.reversed(), axes=found.axes
    )
