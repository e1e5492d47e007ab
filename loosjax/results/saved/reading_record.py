"""The part of a saved fit that says how its data were read."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from loosjax.data.layouts import TableLayout
from loosjax.data.observations import Encoding, Targets
from loosjax.data.origin import Origin, table_layout
from loosjax.results.saved import kinds
from loosjax.results.saved.encoding import Decode, Encoder
from loosjax.results.saved.kinds import require


def to_json(origin: Origin, encode: Encoder) -> dict[str, Any]:
    """Everything but the layout. What a fit does not have is left out."""
    known = origin.has_covariates
    arrays = {
        "has_covariates": None if known.all() else known,
        "axes": list(origin.axes) or None,
        "points": origin.points,
        "ids": list(origin.ids) or None,
        "row_numbers": origin.row_numbers,
        "dimensions": list(origin.dimensions) or None,
        "shapes": _packed(origin.shapes),
        "region": _packed([origin.region] if origin.region else []),
        "corners": origin.corners,
    }
    saved = {"encoding": origin.encoding.to_json(), **_present(arrays, encode)}
    if (rows := origin.rows) is not None:
        parts = {
            "points": rows.points,
            "covariates": rows.covariates,
            "usable": rows.usable,
            "replicate": rows.replicate,
            "numbers": _numbers(rows, was_loaded=origin.layout is None),
        }
        saved["rows"] = _present(parts, encode)
    return saved


def from_json(
    saved: Mapping[str, Any], decode: Decode, shape: tuple[int, ...], count: int
) -> Origin:
    """The inverse of `to_json`, for covariates of this shape in `count` replicates."""
    encoding = _encoding(saved["encoding"], count, shape[-1])
    sites, width = shape[-2], len(encoding.space.names)
    known = decode(saved.get("has_covariates"))
    shape = shape[-2:] if np.ndim(known) == 1 else shape
    if known is not None:
        kinds.array(known, "b", (None,) * np.ndim(known), "has_covariates")
    axes = tuple(
        kinds.array(axis, "iuf", (None,), "the axes")
        for axis in decode(saved.get("axes", []))
    )
    if (points := decode(saved.get("points"))) is not None:
        kinds.array(points, "iuf", (sites, width), "the points")
    ids = kinds.names(saved.get("ids", ()), "the areas")
    dimensions = kinds.names(saved.get("dimensions", ()), "the dimensions")
    is_curved = encoding.kind == "grid" and points is not None
    require(
        len(set(dimensions) - set(encoding.space.names)) == (2 if is_curved else 0)
        and len(dimensions) == (width if is_curved else 0),
        "the dimensions do not match the sites",
    )
    outlines = _unpacked(decode(saved.get("shapes")))
    require(len(outlines) in (0, len(ids)), "the polygons do not match the areas")
    if (corners := decode(saved.get("corners"))) is not None:
        kinds.array(corners, "f", (None, width), "the boundary's corners")
    has_sites = {
        "grid": len(axes) == width and math.prod(map(len, axes)) == sites,
        "points": points is not None and not axes,
        "areas": len(set(ids)) == sites and not axes,
    }
    require(
        has_sites[encoding.kind] and len(ids) == (sites if encoding.id else 0),
        "the sites do not match the model",
    )
    if (numbers := decode(saved.get("row_numbers"))) is not None:
        kinds.array(numbers, "iu", (None, sites), "the rows' numbers")
        require(
            len(numbers) in (1, count) and numbers.min() >= 0,
            "the rows' numbers do not match the data",
        )
    origin = Origin(
        encoding,
        np.broadcast_to(True if known is None else known, shape[:-1]),
        axes,
        points,
        ids,
        row_numbers=numbers,
        dimensions=dimensions,
        shapes=outlines,
        region=b"".join(_unpacked(decode(saved.get("region")))),
        corners=corners,
    )
    if "rows" not in saved:
        return origin
    rows = {name: decode(part) for name, part in saved["rows"].items()}
    _check_rows(origin, rows)
    return dataclasses.replace(origin, rows=_rows(encoding, rows))


def _encoding(saved: Mapping[str, Any], replicates: int, columns: int) -> Encoding:
    for levels in saved["design"]["levels"].values():
        distinct = set(kinds.names(levels, "a factor's levels"))
        require(len(distinct) == len(levels), "a factor's levels repeat")
    encoding = Encoding.from_json(saved)
    for part in (encoding, encoding.space, encoding.replicates, encoding.design):
        kinds.require_fields(part)
    space, design = encoding.space, encoding.design
    require(
        len(set(space.names)) == len(space.names)
        and len(space.names) == len(space.units) == len(set(space.directions))
        and len(space.names) == len(space.directions),
        "the coordinates' names, units and directions do not match",
    )
    kinds.names([*space.names, encoding.replicates.name], "the coordinates' names")
    kinds.names(encoding.replicates.labels, "the replicates' labels")
    labels, times = encoding.replicates.labels, encoding.replicates.times
    require(
        len(labels) == replicates and (times is None or len(times) == replicates),
        "the replicates' labels do not match the data",
    )
    require(
        len(design.columns) == columns
        and design.ranges.keys() <= design.roles.keys()
        and all(len(ends) == 2 for ends in design.ranges.values()),
        "the formula's covariates do not match the model",
    )
    return encoding


def _check_rows(origin: Origin, rows: dict[str, Any]) -> None:
    """The table's rows against each other, and against the sites that they became."""
    encoding = origin.encoding
    numbers = kinds.array(rows["numbers"], "iu", (None,), "the rows' numbers")
    size = len(numbers)
    require(pd.Index(numbers).is_unique, "the rows' numbers repeat")
    usable = kinds.array(rows["usable"], "b", (size,), "the rows")
    widths = {"points": encoding.space.names, "covariates": encoding.design.columns}
    for key, names in widths.items():
        values = kinds.array(rows[key], "f", (size, len(names)), f"the rows' {key}")
        require(np.isfinite(values[usable]).all(), f"the rows lack {key}")
    if (replicate := rows.get("replicate")) is not None:
        kinds.array(replicate, "i", (size,), "the rows' replicates")
        require(
            ((replicate >= -1) & (replicate < len(encoding.replicates.labels))).all(),
            "the rows' replicates do not match the data",
        )
    if origin.row_numbers is None or origin.points is None:
        return
    of_replicate, site = np.nonzero(origin.row_numbers)
    row = pd.Index(numbers).get_indexer(origin.row_numbers[of_replicate, site])
    # Sites that differ only by rounding may have been joined.
    slack = 1e-3 * np.ptp(origin.points, axis=0).max(initial=0.0)
    agrees = np.allclose(rows["points"][row], origin.points[site], 1e-6, slack)
    if replicate is not None and len(origin.row_numbers) > 1:
        agrees = agrees and (replicate[row] == of_replicate).all()
    require(agrees and (row >= 0).all(), "the rows do not match the sites")


def _packed(shapes: Sequence[bytes]) -> list[np.ndarray] | None:
    """All the bytes, and where each shape ends."""
    if not shapes:
        return None
    ends = np.cumsum([len(shape) for shape in shapes])
    return [np.frombuffer(b"".join(shapes), np.uint8), ends]


def _unpacked(saved: list[object] | None) -> tuple[bytes, ...]:
    if saved is None:
        return ()
    content, ends = (kinds.array(part, "iu", (None,), "the polygons") for part in saved)
    is_whole = content.itemsize == 1 and ends[-1] == len(content)
    require(is_whole and (np.diff(ends) >= 0).all(), "the polygons are cut short")
    return tuple(part.tobytes() for part in np.split(content, ends[:-1]))


def _present(parts: dict[str, Any], encode: Encoder) -> dict[str, Any]:
    return {name: encode(part) for name, part in parts.items() if part is not None}


def _numbers(targets: Targets, was_loaded: bool) -> np.ndarray:
    """Each row's number in the user's table, which a loaded fit has as a column."""
    layout = targets.layout
    assert isinstance(layout, TableLayout)
    if was_loaded:
        return layout.table.frame.iloc[:, 0].to_numpy()
    lines = layout.table.lines
    return layout.rows() + 1 if lines is None else lines[layout.rows()]


def _rows(encoding: Encoding, rows: dict[str, Any]) -> Targets:
    """The fitted table's rows, with their numbers in place of the user's columns."""
    columns = {}
    if (replicate := rows.get("replicate")) is not None:
        labels = np.array([*encoding.replicates.labels, None], dtype=object)
        columns[encoding.replicates.name] = labels[replicate]
    columns |= dict(zip(encoding.space.names, rows["points"].T, strict=True))
    frame = pd.DataFrame(columns)
    frame.insert(0, "row_fit" if "row" in columns else "row", rows["numbers"])
    return Targets(
        rows["points"],
        rows["covariates"],
        rows["usable"],
        table_layout(frame),
        replicate=replicate,
    )
