"""A fit with `anomalies=True`: one of the anomalies, and one of the sites' means."""

import dataclasses
from collections.abc import Callable

import numpy as np

from loosjax.backend import Array, Float
from loosjax.building.problem import Means, Problem
from loosjax.data.remarks import counted, option
from loosjax.errors import InputError
from loosjax.inference import Placement, SiteMeans, Stream
from loosjax.models import Model
from loosjax.results.report.estimates import label_of
from loosjax.results.solved import SolvedFit

Fitter = Callable[[Problem, list[str]], SolvedFit]
"""Fits a problem, with these coefficients held as well as what the user fixed."""
_Read = Callable[[int, int], np.ndarray]


def fit_anomalies(
    problem: Problem,
    fitters: tuple[Fitter, Fitter],
    placement: Placement,
) -> SolvedFit:
    """The two `fitters` are for the anomalies and for the means.

    Covariates that change between replicates are centred as the response is, so their
    slopes come from the anomalies. The others can only explain the means.
    """
    model, of_means = problem.model, problem.of_means
    assert of_means is not None
    points = model.term.points()
    means = SiteMeans(
        problem.y, None if points is None else np.asarray(points), placement
    )
    _require_repeats(means, len(problem.y))
    X = np.asarray(model.covariates)
    averages, centred = _centred(X, means)
    varies = np.asarray(centred.any(axis=tuple(range(X.ndim - 1))))
    labels = np.array([entry.label for entry in model.layout().coefficients], dtype=str)

    def anomalies(start: int, stop: int) -> np.ndarray:
        y = means.read(start, stop)
        return y - means.without_own(y, means.mean, start)

    y = _like(problem.y, anomalies, means)
    start = model.with_covariates(centred).with_beta(np.zeros(len(varies)))
    fit = fitters[0](
        dataclasses.replace(problem, model=start, y=y), labels[~varies].tolist()
    )

    # The fitted model takes the covariates as they are, so that new data need no means.
    beta = np.asarray(fit.problem.model.coefficients())
    level = means.mean - averages @ beta

    def values(start: int, stop: int) -> np.ndarray:
        found = Stream.of(y, model).read(start, stop)
        return found + (X[start:stop] - centred[start:stop]) @ beta

    def offsets(start: int, stop: int) -> np.ndarray:
        rows = [level[None]] * (stop > len(y))
        if start < (stop := min(stop, len(y))):
            left = means.read(start, stop)
            left = left - X[start:stop] @ beta if varies.any() else left
            rows.insert(0, means.without_own(left, level, start))
        return np.vstack(rows)

    carrier = of_means.with_covariates(np.nan_to_num(averages))
    carried, said = _carry(problem, carrier, level, labels[varies].tolist(), fitters[1])
    table = Stream((len(y) + 1, model.size), offsets)
    record = Means(
        dataclasses.replace(carried, y=table),
        np.where(means.counts > 0, means.variance(), np.nan),
    )
    fit.problem = dataclasses.replace(
        fit.problem,
        model=fit.problem.model.with_covariates(model.covariates),
        y=_like(y, values, means) if varies.any() else y,
        of_means=None,
        means=record,
        notes=(*fit.problem.notes, _about(means), *said),
    )
    warnings = (*fit.outcome.warnings, *_about_lone(means))
    fit.outcome = dataclasses.replace(fit.outcome, warnings=warnings)
    return fit


def _like(y: Array | Stream, read: _Read, means: SiteMeans) -> Array | Stream:
    """What `read` gives: as a stream if y is one, and otherwise as an array."""
    if isinstance(y, Stream):
        return Stream(y.shape, read)
    return np.vstack([read(*piece) for piece in means.pieces(range(len(y)))])


def _centred(
    X: np.ndarray, means: SiteMeans
) -> tuple[Float[np.ndarray, "sites covariates"], np.ndarray]:
    """The covariates' means at each site, and their anomalies."""
    centred = np.zeros(X.shape)
    if X.ndim == 2:
        return X, centred
    averages = X[0].copy()
    for k, column in enumerate(np.moveaxis(X, 2, 0)):
        high, low = means.extremes(column)
        averages[:, k] = np.where(means.counts > 0, high, np.nan)
        if not (high > low).any():
            continue
        mean = averages[:, k] = means.of(lambda a, b, x=column: x[a:b])
        for a, b in means.pieces(range(len(X))):
            own = means.without_own(column[a:b], mean, a)
            centred[a:b, :, k] = np.nan_to_num(column[a:b] - own)
    return averages, centred


def _carry(
    problem: Problem, model: Model, level: np.ndarray, held: list[str], fitter: Fitter
) -> tuple[Problem, list[str]]:
    """The fit that carries the means to other places, and what to say of it."""
    y = level[None]
    if not np.nanstd(level) > 1e-12 * np.nanmax(np.abs(level)):
        raise InputError(
            "Every site has the same mean, so the values are anomalies already. Leave "
            f"out {option('anomalies', True)}."
        )
    model = model.with_beta(np.zeros(model.covariates.shape[-1])) if held else model
    bare = Problem(model, y, problem.names, origin=problem.origin)
    fit = fitter(bare, held)
    slopes = [
        f"{label_of(row.entry, problem.names)} {row.estimate:.5g}"
        + (f" ± {row.standard_error:.2g}" if np.isfinite(row.standard_error) else "")
        for row in fit.uncertainty("auto").rows
        if row.entry.is_coefficient and row.entry.label not in held
    ]
    said = "A field of their own carries the means to other places"
    said += f", with the coefficients {', '.join(slopes)}." if slopes else "."
    warned = [f"Of the means' own field: {text}" for text in fit.outcome.warnings]
    return fit.problem, [said, *warned]


def _require_repeats(means: SiteMeans, replicates: int) -> None:
    flag = option("anomalies", True)
    if replicates < 2:
        raise InputError(
            f"{flag} takes each site's mean over the replicates, and the data has one. "
            f"Name their column with {option('replicate')}."
        )
    if means.lone > means.observed / 2:
        raise InputError(
            f"{flag} needs sites that recur, and {means.lone:,} of the "
            f"{means.observed:,} values lie where no other replicate has one. Leave it "
            f"out, or say {option('time', 'shared')} for a pattern that all share."
        )


def _about(means: SiteMeans) -> str:
    said = (
        "The values are anomalies: each less its site's mean in the other replicates. "
        "Predictions add the means back."
    )
    if means.gross:
        said += f" The means leave out {counted(means.gross, 'gross value')}."
    return said


def _about_lone(means: SiteMeans) -> list[str]:
    if not means.lone:
        return []
    return [
        f"Left out {counted(means.lone, 'value')} at sites that have no other, and so "
        f"no anomaly. To use them, leave out {option('anomalies', True)}."
    ]
