"""Means and totals over areas, with standard errors from the joint distribution."""

import dataclasses
from statistics import NormalDist

import numpy as np
import pandas as pd
import scipy.sparse as sp

from loosjax.building.choices import FilePath
from loosjax.data import maps, shapes
from loosjax.data.files import writing
from loosjax.data.formulas.inverse import Inverse
from loosjax.data.layouts import unused_name
from loosjax.data.remarks import counted, option
from loosjax.errors import InputError
from loosjax.results.labelling import Places, has_link
from loosjax.results.prediction import between_nodes, coverings, places
from loosjax.results.prediction.calibration import Calibration
from loosjax.results.prediction.predict import (
    Prediction,
    Query,
    find_replicate,
    find_targets,
    predict_at,
)
from loosjax.results.prediction.sums import Spread, Sums, sums_of
from loosjax.results.view import View

_SQUARED = 0.4
"""In the plane, ∫ρ² is about this share of ∫ρ, for a correlation ρ that dies away."""


@dataclasses.dataclass(frozen=True, eq=False)
class Areas:
    """A row for each replicate and polygon, with the polygons' own columns first."""

    frame: pd.DataFrame
    results: dict[str, np.ndarray]
    """The new columns, each as (replicates, polygons)."""
    shapes: tuple[bytes, ...]
    """The polygons as WKB, in the fit's coordinates. None stand for a whole grid."""
    places: Places
    replicates: tuple[int, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def plain(self) -> pd.DataFrame:
        """The table without its geometry."""
        geometry = (
            getattr(self.frame, "active_geometry_name", None) if self.shapes else None
        )
        return pd.DataFrame(self.frame).drop(columns=[geometry] if geometry else [])

    def write(self, path: FilePath, overwrite: bool) -> None:
        """Write the table, with its polygons if the format holds them."""
        if not maps.is_map(path):
            return writing.write(self.plain(), path, overwrite=overwrite)
        if not self.shapes:
            raise InputError("A whole grid's total has no shape. Write it as a table.")
        maps.write(self.frame, self.places.space, path, overwrite)


def predict_areas(
    calibration: Calibration,
    polygons: object,
    query: Query,
    beta_covariance: bool | np.ndarray,
    fixed: tuple[str, ...],
) -> Areas:
    """Answer `Result.predict_areas`, for a fit that held the `fixed` parameters."""
    view = calibration.view
    coverings.require_map(view)
    if beta_covariance is True:
        raise InputError(
            "The coefficients have no covariance that areas can use. Leave out "
            f"{option('beta_uncertainty', True)}."
        )
    frame = None if polygons is None else shapes.read_polygons(polygons)
    if frame is None and polygons is not None:
        raise InputError(
            "The areas must be polygons: a GeoPackage, a shapefile, GeoJSON, a "
            "GeoDataFrame or shapely's geometries."
        )
    outlines = None if frame is None else shapes.in_space(frame, view.places.space)
    chosen = find_replicate(view.places.replicates, query.replicate)
    covering = _covering(view, outlines, query, chosen)
    field = predict_at(
        calibration, query._replace(noise=False), covering.targets, chosen, False
    )
    replicates = tuple(np.unique(field.replicates).tolist())
    sums = sums_of(field, covering.weights, replicates)
    spread = Spread(calibration, query, field, replicates, beta_covariance)
    reach = NormalDist().inv_cdf((1 + query.level) / 2)
    results = {"area": np.array([one.area for one in sums])}
    mean = np.array([one.weights @ one.mean for one in sums])
    results |= _interval("", mean, spread([one.weights for one in sums]), reach, None)
    own = ""
    warnings = field.warnings
    if (inverse := view.places.inverse) is not None:
        own = "response_"
        if has_link(view.model):
            mean, sd = spread.of_expected_values(inverse, sums)
        else:
            noisy = predict_at(calibration, query, covering.targets, chosen, False)
            lost = between_nodes.smoothed_away(view, field, replicates, fixed)
            totals = [
                one._replace(sd=np.sqrt(np.maximum(one.sd**2 + extra, 0.0)))
                for one, extra in zip(
                    sums_of(noisy, covering.weights, replicates), lost, strict=True
                )
            ]
            mean, sd = _transformed(inverse, sums, totals, spread)
            warnings = noisy.warnings
        results |= _interval(own, mean, sd, reach, inverse.floor)
    for old, new in (
        ("mean", ""),
        ("sd", "_sd"),
        ("lower", "_lower"),
        ("upper", "_upper"),
    ):
        results[f"total{new}"] = results[own + old] * results["area"]
    empty = results["area"] == 0
    results = {
        k: np.where(empty & (k != "area"), np.nan, v) for k, v in results.items()
    }
    return Areas(
        _table(view, frame, replicates, results),
        results,
        () if outlines is None else shapes.to_bytes(outlines),
        view.places,
        replicates,
        (*warnings, *_uncovered(covering, results["area"], field, replicates)),
        (*field.notes, *spread.notes, _about_units(view)),
    )


def _covering(
    view: View, polygons: shapes.Geometry | None, query: Query, chosen: int | None
) -> coverings.Covering:
    origin = view.origin
    is_gridded = bool(origin.axes) if origin else view.model.term.grid() is not None
    if polygons is None and origin and origin.region:
        polygons = shapes.from_bytes([origin.region])
    if query.new_data is not None or is_gridded:
        targets, _ = find_targets(view, query, chosen)
        targets = places.within_domain(view, places.within_region(view, targets))
        return coverings.of_cells(targets, polygons, view.places.space)
    if polygons is None:
        raise InputError(
            "Stations cover no area by themselves. Give polygons, or new data with the "
            "cells of a grid."
        )
    return coverings.of_polygons(view, polygons)


def _transformed(
    inverse: Inverse, sums: list[Sums], noisy: list[Sums], spread: Spread
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each area's mean of g(field + noise), over the noise.

    The part of g that is linear in the field has an exact variance. The rest is small,
    and is taken to be correlated as the square of the field is.
    """
    means, slopes, linear, rest = [], [], [], []
    for one, total in zip(sums, noisy, strict=True):
        whole = np.maximum(total.sd, one.sd)
        per_sd = np.divide(1, whole, out=np.zeros(len(whole)), where=whole > 0)
        mean, first, second, third = inverse.moments(one.mean, whole, 4)
        share = one.sd * per_sd
        means.append(one.weights @ mean)
        slopes.append(sp.csr_array(one.weights * (first * per_sd)[None]))
        linear.append(one.weights @ abs(first * share))
        higher = (second * share**2) ** 2 / 2 + (third * share**3) ** 2 / 6
        rest.append(one.weights @ np.sqrt(higher))
    variance = spread(slopes) ** 2
    most = np.square(linear)
    alike = np.divide(variance, most, out=np.ones(most.shape), where=most > 0)
    variance += np.square(rest) * alike * np.maximum(alike, _SQUARED)
    return np.array(means), np.sqrt(variance)


def _interval(
    prefix: str, mean: np.ndarray, sd: np.ndarray, reach: float, floor: float | None
) -> dict[str, np.ndarray]:
    """Normal; or lognormal with the same mean and sd, if there is a floor."""
    lower, upper = mean - reach * sd, mean + reach * sd
    if floor is not None:
        height = np.maximum(mean - floor, 1e-150)
        log_sd = np.sqrt(np.log1p((sd / height) ** 2))
        lower, upper = (
            floor + height * np.exp(sign * reach * log_sd - log_sd**2 / 2)
            for sign in (-1, 1)
        )
    found = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return {prefix + name: values for name, values in found.items()}


def _table(
    view: View,
    polygons: pd.DataFrame | None,
    replicates: tuple[int, ...],
    results: dict[str, np.ndarray],
) -> pd.DataFrame:
    frame = pd.DataFrame(index=[0]) if polygons is None else polygons
    count = len(frame)
    frame = frame.iloc[np.tile(np.arange(count), len(replicates))].copy()
    if len(replicates) > 1:
        frame = frame.reset_index(drop=polygons is None or frame.index.name is None)
    named = view.places.replicates
    if named.name:
        labels = np.array([*named.labels, None], dtype=object)[[*replicates]]
        frame[unused_name(named.name, frame.columns)] = labels.repeat(count)
    for name, values in results.items():
        frame[unused_name(name, frame.columns)] = values.ravel()
    return frame


def _uncovered(
    covering: coverings.Covering,
    area: np.ndarray,
    field: Prediction,
    replicates: tuple[int, ...],
) -> list[str]:
    """Warnings of polygons that the predictions cover only in part, or not at all."""
    if (area == 0).all():
        raise InputError(
            "No polygon lies where the fit predicts. Check that both have the right "
            f"reference system; the fit's is set with {option('crs')}."
        )
    found = []
    if (empty := (area == 0).any(axis=0)).any():
        found.append(
            f"No prediction for {counted(empty.sum(), 'polygon')} outside the field or "
            f"the grid: the first is number {empty.argmax() + 1}."
        )
    is_paired = field.targets.replicate is not None and field.mean.ndim == 1
    whole = covering.weights.sum(axis=1) / (len(replicates) if is_paired else 1)
    if (partly := ((area > 0) & (area < 0.99 * whole[None])).any(axis=0)).any():
        found.append(
            f"Only a part of {counted(partly.sum(), 'area')} has predictions, and the "
            "results are for that part. Its size is in the column area."
        )
    return found


def _about_units(view: View) -> str:
    space = view.places.space
    unit = (
        "km" if space.geographic else space.units[0] or f"the unit of {space.names[0]}"
    )
    return f"Areas are in {unit} squared, and a total is the mean times the area."
