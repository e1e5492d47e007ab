"""Test data that are further replicates at the fit's sites, such as later years.

The fit has no values from which to predict them. So each is predicted from the rest of
its own replicate, by the model as it was fitted.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from loosjax.building.problem import Problem
from loosjax.data.observations import Observations, Targets
from loosjax.data.origin import Origin, nodes
from loosjax.data.reading import read
from loosjax.data.remarks import counted
from loosjax.errors import InputError
from loosjax.inference import HeldOut, Judging, measure, try_out
from loosjax.models import check_level
from loosjax.objectives import Holdout
from loosjax.results.prediction.calibration import Calibration
from loosjax.results.prediction.site_means import sites_at
from loosjax.results.view import View


def read_replicates(
    view: View, data: object, reading: Mapping[str, Any], rows: Targets | None
) -> Problem | None:
    """The fit's problem with these data in place of its own, if all of them are new.

    If the data are a table, `rows` are its rows as places to predict at.
    """
    origin = view.origin
    if origin is None or data is None or view.times is not None:
        return None
    fitted = origin.encoding
    if not fitted.replicates.name:
        return None
    given = dict(reading)
    if rows is not None:
        if rows.replicate is None or (rows.replicate >= 0).any():
            return None
        given = {"replicate": fitted.replicates.name, "id": fitted.id} | given
        given.setdefault("coords", fitted.space.names or None)
    found = read(fitted.design.formula.text, data, design=fitted.design, **given)
    if set(found.replicates.labels) & set(fitted.replicates.labels):
        raise InputError(
            "A grid of test data must hold only replicates that were not fitted. To "
            "test the filling of gaps, give a table with a row for each hidden value: "
            "dataset.to_dataframe()."
        )
    return _placed(view, origin, found)


def judge_new(
    calibration: Calibration,
    new: Problem,
    test: HeldOut,
    holdout: Holdout | None,
    judging: Judging,
    calibrate: bool | None,
) -> dict[str, float]:
    """Their mean scores, with intervals that the fit's own residuals have sized."""
    level = check_level(judging.level)
    calibration.require(level, calibrate)
    trial = try_out(new.model, new.y, test, holdout)
    reach = calibration.reach(level, calibrate if holdout is None else False)
    return measure(trial, judging._replace(level=level), reach)


def _placed(view: View, origin: Origin, found: Observations) -> Problem:
    site = _sites(view, origin, found)
    first = np.unique(site, return_index=True)[1]
    kept = first[site[first] >= 0]
    y = np.full((found.shape[0], view.size), np.nan)
    y[:, site[kept]] = found.y[:, kept]
    X = np.zeros((*found.covariates.shape[:-2], view.size, found.covariates.shape[-1]))
    X[..., site[kept], :] = found.covariates[..., kept, :]
    if view.problem.means is not None:
        y -= view.problem.means.values[-1]
    scored = np.count_nonzero(~np.isnan(y))
    if not scored:
        raise InputError(
            "The test data are new replicates, and none of their values lies at a site "
            "of the fit. Check the coordinates."
        )
    warnings = found.warnings
    if lost := np.count_nonzero(~np.isnan(found.y)) - scored:
        warnings += (
            f"{counted(lost, 'value')} could not be scored. In a new replicate, only "
            "one value at each of the fit's sites can be.",
        )
    count = len(view.problem.names)
    model = view.model.with_covariates(X[..., :count])
    if model.offset is not None:
        model = model.with_offset(X[..., count])
    return dataclasses.replace(view.problem, model=model, y=y, warnings=warnings)


def _sites(view: View, origin: Origin, found: Observations) -> np.ndarray:
    """The fit's site for each of the test data's, or −1."""
    if origin.encoding.kind == "areas":
        numbers = {name: k for k, name in enumerate(origin.ids)}
        return np.array([numbers.get(name, -1) for name in found.ids])
    own, other = origin.encoding.space, found.space
    if sorted(own.directions) != sorted(other.directions):
        return np.full(found.shape[1], -1)
    points = nodes(found.axes) if found.points is None else found.points
    return sites_at(
        view, points[:, [other.directions.index(d) for d in own.directions]]
    )
