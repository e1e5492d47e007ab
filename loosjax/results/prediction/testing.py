"""The work of `Result.evaluate`: reading test data, and judging predictions of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from loosjax.backend import ArrayLike, as_floats
from loosjax.data.files.sources import identify
from loosjax.data.layouts import TableLayout
from loosjax.data.observations import Targets
from loosjax.data.origin import Origin
from loosjax.data.reading import read_new
from loosjax.data.remarks import counted
from loosjax.errors import InputError
from loosjax.families import check_noise
from loosjax.inference import HeldOut, Judging, measure, try_out
from loosjax.models import check_level
from loosjax.objectives import Holdout
from loosjax.results.prediction.calibration import Calibration, Wanted
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.prediction.places import doubts, onto_sites, require_inside
from loosjax.results.prediction.site_means import Normal, Where, with_means
from loosjax.results.view import View


def judge(
    calibration: Calibration,
    test: HeldOut,
    holdout: Holdout | None,
    judging: Judging,
    calibrate: bool | None,
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The mean scores, with intervals as `predict` sizes them, and any warnings."""
    view = calibration.view
    y = view.problem.y
    places = test.locations
    if test.y is None:
        if calibrate:
            raise InputError(
                "Intervals that are calibrated on the data cover it by construction. "
                "Give test data, or leave out calibrate."
            )
        calibrate = False
    elif view.origin is not None:
        # Each column of a table's values holds one number, in the row of its replicate.
        values = np.asarray(test.y)
        replicates = np.isnan(values).argmin(axis=0)
        test = test._replace(locations=view.locations(replicates, np.asarray(places)))
        if view.times is not None:
            test = test._replace(y=np.nansum(values, axis=0, keepdims=True))
    elif np.ndim(test.y) == 1 and view.count == 1:
        y = view.y[0]
    level = check_level(judging.level)
    calibration.require(level, calibrate)
    trial = try_out(view.model, y, test, holdout)
    sd = np.where(np.isnan(trial.truth), np.nan, trial.sd)
    wanted = Wanted(sd, np.arange(len(view.problem.y))[:, None], places)
    sd, reach, advice = calibration.intervals(wanted, level, calibrate, test.noise)
    mean = trial.mean
    if test.y is not None and view.problem.means is not None:
        mean, sd, reach, _ = with_means(
            calibration,
            Normal(mean, sd, reach, np.zeros((0, *sd.shape))),
            Where(np.asarray(places), np.asarray(test.covariates), wanted.replicate),
            Kriging(view, test.noise is not False),
            (level, calibrate),
        )
    scores = measure(
        trial._replace(mean=mean, sd=sd), judging._replace(level=level), reach
    )
    return scores, advice.warnings


def read_rows(view: View, data: object, reading: Mapping[str, Any]) -> Targets | None:
    """The rows of the test data, if they are a table for a fit of a formula."""
    if view.origin is None or data is None or not identify(data)[0]:
        return None
    return read_new(view.origin.encoding, data, **reading)


def read_held_out(
    view: View,
    data: object,
    given: HeldOut,
    reading: Mapping[str, Any],
    rows: Targets | None,
) -> tuple[HeldOut, tuple[str, ...]]:
    """`given` with the test data filled in, and any warnings from reading them.

    For a fit of a formula, `data` is a table. For one of arrays, it is the values.
    `rows` are what `read_rows` made of it.
    """
    origin = view.origin
    if origin and (given.locations is not None or given.covariates is not None):
        raise InputError("Put the locations and covariates in the test data's table.")
    if origin and data is not None:
        targets = rows or read_new(origin.encoding, data, **reading)
        return _read_table(view, origin, targets, given.noise)
    if reading:
        raise InputError(f"There is no table to read. Leave out {', '.join(reading)}.")
    return given._replace(y=data), ()


def _read_table(
    view: View,
    origin: Origin,
    places: Targets,
    noise: ArrayLike,
) -> tuple[HeldOut, tuple[str, ...]]:
    """Read a table that has the response as well as the covariates."""
    fitted = origin.encoding
    formula = fitted.design.formula
    targets = onto_sites(places, origin)
    if not isinstance(layout := targets.layout, TableLayout):
        raise InputError(
            "Test data must be a table with a row for each value. Convert a grid with "
            "dataset.to_dataframe()."
        )
    rows = layout.rows()
    count = len(fitted.replicates.labels)
    remedy = "Test data need the response, under the name that it has in the formula."
    columns = {
        n: layout.table.numbers(layout.table.require(n, remedy), rows)
        for n in formula.responses
    }
    values = formula.response(columns)
    if (replicate := targets.replicate) is None and count > 1:
        raise InputError(
            f"The fit has {count:,} replicates. Give the test data a column "
            f"{fitted.replicates.name!r} that says which one each row belongs to."
        )
    replicate = np.zeros(len(rows), dtype=int) if replicate is None else replicate
    kept = targets.usable & (replicate >= 0) & ~np.isnan(values)
    if not kept.any():
        raise InputError("No row of the test data is complete. Check its columns.")
    require_inside(view, dataclasses.replace(targets, usable=kept))
    y = np.full((count, kept.sum()), np.nan)
    y[replicate[kept], np.arange(kept.sum())] = values[kept]
    warnings = (*targets.warnings, *doubts(view, targets.points[kept]))
    if np.ndim(noise):
        if np.shape(noise) == kept.shape:  # a row that is not scored needs none
            noise = np.where(kept, as_floats(noise, "noise"), 0.0)
        noise = check_noise(noise, len(rows), "noise")[kept]
    weights = None
    if fitted.weights and (column := layout.table.find(fitted.weights)) is not None:
        weights = layout.table.numbers(column, rows)[kept]
    if not kept.all():
        warnings += (f"{counted((~kept).sum(), 'row')} could not be scored.",)
    return HeldOut(
        y, targets.points[kept], targets.covariates[kept], noise, weights
    ), warnings
