"""From a fit and a request to predictions."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from loosjax.backend import ArrayLike, Float, as_floats
from loosjax.building.choices import FilePath
from loosjax.data import maps, shapes
from loosjax.data.files import limits
from loosjax.data.formulas.inverse import exceedance
from loosjax.data.layouts import TableLayout
from loosjax.data.meaning.labels import label
from loosjax.data.meaning.times import Replicates
from loosjax.data.observations import Targets
from loosjax.data.reading import read_new
from loosjax.data.remarks import option
from loosjax.errors import BadPoint, InputError, some
from loosjax.families import Student, check_noise
from loosjax.models import check_count, check_level
from loosjax.models.laplace.parts import weights_of
from loosjax.predictive import Quantiles, knots_for
from loosjax.results.labelling import Places, has_link
from loosjax.results.prediction import places
from loosjax.results.prediction.calibration import Calibration, Wanted
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.prediction.sampled import Sampled, with_student_noise
from loosjax.results.prediction.site_means import Normal, Where, with_means
from loosjax.results.view import View


class Query(NamedTuple):
    """The arguments of `Result.predict`, which describes them."""

    new_data: object
    reading: Mapping[str, Any]
    covariates: ArrayLike | None = None
    grid: int | None = None
    replicate: object = None
    level: float = 0.95
    noise: ArrayLike | None = None
    beta_uncertainty: bool = False
    calibrate: bool | None = None
    threshold: float | None = None
    draws: int | None = None
    seed: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Predictions at some targets, with NaN where none can be made."""

    mean: np.ndarray
    """(targets,), or (replicates, targets)."""
    sd: np.ndarray
    reach: float | np.ndarray
    """How many sds each interval reaches to either side."""
    targets: Targets
    places: Places
    """The labels of the fit's own sites and replicates."""
    chosen: int | None
    """The replicate, if one was asked for."""
    replicates: np.ndarray
    """That of each prediction. It broadcasts against `mean`."""
    factor: np.ndarray
    """What calibration has multiplied the model's sd by."""
    draws: np.ndarray
    """Joint draws, along a first axis."""
    threshold: float | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    sampled: Sampled | None = None
    """None if the predictions are normal."""

    def results(self) -> dict[str, np.ndarray]:
        """The new columns."""
        reach = self.reach * self.sd
        ends = self.mean - reach, self.mean + reach
        if (sampled := self.sampled) is not None:
            ends = sampled.ends()
        found = {"mean": self.mean, "sd": self.sd, "lower": ends[0], "upper": ends[1]}
        draws = {f"draw_{k}": draw for k, draw in enumerate(self.draws, start=1)}
        if (inverse := self.places.inverse) is not None:
            lower, upper = np.sort([inverse(end) for end in ends], axis=0)
            found |= {
                "response_mean": inverse.moments(self.mean, self.sd, 1)[0],
                "response_median": inverse(self.mean),
                "response_lower": lower,
                "response_upper": upper,
            }
            draws |= {f"response_{name}": inverse(z) for name, z in draws.items()}
        if self.threshold is not None:
            chance = exceedance if inverse is None else inverse.exceedance
            found["p_above"] = chance(self.mean, self.sd, self.threshold)
        if sampled is not None:
            found |= sampled.results(inverse, self.threshold)
        return found | draws

    def by_replicate(self, values: np.ndarray) -> list[np.ndarray]:
        """Values in the shape of `mean`, as a row for each replicate in turn."""
        values = np.atleast_2d(values)
        own = np.broadcast_to(self.replicates, values.shape)
        return [values[(own == k).any(axis=1).argmax()] for k in np.unique(own)]

    def attach(self) -> xr.Dataset | pd.DataFrame:
        """A labelled grid, or the user's table with new columns."""
        return self.targets.layout.attach(*self._content())

    def stack(self) -> pd.DataFrame:
        """A long table, with one replicate after another."""
        frame = self.targets.layout.attach({})
        assert isinstance(frame, pd.DataFrame)
        count = len(np.atleast_2d(self.mean))
        frame = pd.concat([frame] * count, ignore_index=True)
        if self.mean.ndim > 1:
            frame.insert(0, "replicate", np.arange(count).repeat(self.mean.shape[1]))
        return frame.assign(**{k: v.ravel() for k, v in self.results().items()})

    def write(self, path: FilePath, overwrite: bool) -> None:
        """Write what `attach` gives, with positions if the format holds them."""
        layout = self.targets.layout
        if maps.is_raster(path) and isinstance(layout, TableLayout):
            layout = places.as_cells(self.targets, self.places.space)
        if not (maps.is_map(path) and isinstance(layout, TableLayout)):
            return layout.write(path, *self._content(), overwrite=overwrite)
        frame = layout.attach(*self._content())
        space = self.places.space
        row = layout.site_of_row
        if getattr(type(frame), "active_geometry_name", None) is None:
            if self.targets.shapes:
                outlines = shapes.from_bytes([*self.targets.shapes, b""])
                frame = maps.with_geometry(frame, outlines[row], space)
            else:
                points = self.targets.points[:, np.argsort(space.directions)]
                points = np.where(row[:, None] < 0, np.nan, points[row])
                frame = maps.with_points(frame, points, space)
        maps.write(frame, space, path, overwrite)

    def _content(self) -> tuple[dict[str, np.ndarray], dict[str, str], Replicates]:
        results = self.results()
        units = {
            name: self.places.own_units
            if name.startswith("response_")
            else self.places.units
            for name in results.keys() - {"p_above"}
        }
        return results, units, self.places.replicates


def predict(
    calibration: Calibration, query: Query, beta_covariance: bool | np.ndarray
) -> Prediction:
    """Answer a query. `beta_covariance` is `beta_uncertainty` of `model.predict`."""
    view = calibration.view
    chosen = find_replicate(view.places.replicates, query.replicate)
    targets, own = find_targets(view, query, chosen)
    targets = places.within_region(view, targets)
    try:
        return predict_at(calibration, query, targets, chosen, beta_covariance, own)
    except BadPoint:  # which counts only the points of one chunk
        targets = places.within_domain(view, targets)
    return predict_at(calibration, query, targets, chosen, beta_covariance)


def predict_at(
    calibration: Calibration,
    query: Query,
    targets: Targets,
    chosen: int | None,
    beta_covariance: bool | np.ndarray,
    own: bool = False,
) -> Prediction:
    """Answer a query at these targets, which are the model's sites if `own`."""
    view = calibration.view
    level = check_level(query.level)
    noise, about_noise = _noise(view, query.noise, len(targets.points))
    family = view.model.family
    kriging = Kriging(
        view, noise, beta_covariance if family.is_gaussian else True, *_draws(query)
    )
    if not view.model.term.field.is_gaussian:
        kriging = kriging._replace(knots=knots_for(level))
    threshold = _threshold(query.threshold)
    calibration.require(level, query.calibrate)
    found, replicates = krige_targets(kriging, targets, chosen, own)
    mean, sd = found[:2]
    wanted = Wanted(sd, replicates, None if own else targets.points)
    sd, reach, advice = calibration.intervals(wanted, level, query.calibrate, noise)
    factor = np.divide(sd, wanted.sd, out=np.ones(sd.shape), where=wanted.sd > 0)
    widened = mean[None] + (found[2:] - mean[None]) * factor[None]
    draws, sampled = widened[: kriging.draws], None
    if kriging.knots is not None:
        quantiles = Quantiles(kriging.knots, widened[kriging.draws : -1])
        sampled = Sampled(quantiles, level, found[-1])
    elif isinstance(family, Student) and noise is True:
        weights = weights_of(view.model).reshape(-1, view.size) if own else np.ones(())
        weights = weights[chosen or 0] if own and sd.ndim == 1 else weights
        sampled = Sampled(
            with_student_noise(family, mean, sd, weights, level), level, None
        )
    mean, sd, reach, draws = with_means(
        calibration,
        Normal(mean, sd, reach, draws),
        Where(None if own else targets.points, targets.covariates, replicates),
        kriging,
        (level, query.calibrate),
    )
    warnings = (*targets.warnings, *about_noise, *advice.warnings)
    if query.new_data is not None:
        used = np.atleast_2d(targets.usable).any(axis=0)
        warnings += places.doubts(view, targets.points[used])
    if targets.replicate is not None and (targets.replicate < 0).any():
        warnings += (
            "Where the fit has no data for the "
            f"{view.places.replicates.name or 'time'}, the prediction rests on the "
            "covariates alone, with the field's whole sd.",
        )
    notes = (*targets.notes, *advice.notes, *(sampled.notes(sd) if sampled else ()))
    if view.places.inverse is not None:
        own_name = "the expected " * has_link(view.model) + view.places.own_name
        notes += (
            f"The results that start with response_ are for {own_name}, "
            f"and the others for {view.places.response}.",
        )
    return Prediction(
        mean=mean,
        sd=sd,
        reach=reach,
        targets=targets,
        places=view.places,
        chosen=chosen,
        replicates=replicates,
        factor=factor,
        draws=draws,
        threshold=threshold,
        warnings=warnings,
        notes=notes,
        sampled=sampled,
    )


def krige_targets(
    kriging: Kriging, targets: Targets, chosen: int | None, own: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """What `Kriging` gives at the targets, and the replicate of each prediction."""
    replicates = targets.replicate
    if replicates is not None and targets.covariates.ndim < 3:
        return _paired(kriging, targets, replicates, chosen), replicates
    replicates = np.arange(kriging.view.count) if replicates is None else replicates
    found = _crossed(kriging, targets, replicates, chosen, own)
    return found, replicates[:, None] if chosen is None else np.array(chosen)


def _draws(query: Query) -> tuple[int, int]:
    """The number of draws, and their seed."""
    if not isinstance(query.seed, int | np.integer) or query.seed < 0:
        if query.draws is None:
            return 0, 0
        raise InputError(f"{option('seed')} is 0, 1, 2, …, not {query.seed!r}.")
    if query.draws is None:
        return 0, int(query.seed)
    if query.beta_uncertainty:
        raise InputError(
            "Draws are at the estimated coefficients. Leave out "
            f"{option('beta_uncertainty', True)}, or {option('draws')}."
        )
    return check_count(query.draws, "draws"), int(query.seed)


def _threshold(given: object) -> float | None:
    if given is None:
        return None
    if (value := as_floats(given, "threshold")).ndim or not np.isfinite(value):
        raise InputError(f"{option('threshold')} is one finite number, not {given!r}.")
    return float(value)


def find_replicate(replicates: Replicates, wanted: object) -> int | None:
    """The position of the replicate with this label, or with a date that starts so."""
    if wanted is None:
        return None
    labels = replicates.labels
    if not replicates.name:
        raise InputError(f"The fit is of one field. Leave out {option('replicate')}.")
    isoformat = getattr(wanted, "isoformat", None)
    text = label(wanted) if isoformat is None else isoformat()
    matches = [k for k, own in enumerate(labels) if own == text]
    if not matches and replicates.time_units:
        full = (own if "T" in own else f"{own}T00:00:00" for own in labels)
        start = text.replace(" ", "T")
        matches = [k for k, own in enumerate(full) if own.startswith(start)]
    if len(matches) != 1:
        raise InputError(
            f"{text!r} is not one {replicates.name} of the fit. Set "
            f"{option('replicate')} to one of: "
            f"{some([labels[k] for k in matches] or labels)}."
        )
    return matches[0]


def find_targets(view: View, query: Query, chosen: int | None) -> tuple[Targets, bool]:
    """Where to predict, and whether those are the model's own sites."""
    origin = view.origin
    new_data = query.new_data
    reading = {k: v for k, v in query.reading.items() if v is not None}
    if new_data is not None and query.grid is not None:
        raise InputError(f"Give new data or {option('grid')}, not both.")
    if query.covariates is not None and (origin or new_data is None):
        raise InputError(
            "covariates= goes with an array of locations, for a fit of arrays. A "
            "formula's covariates are read from the new data."
        )
    if reading and (new_data is None or not origin):
        raise InputError(
            f"{option(next(iter(reading)))} says how to read a new file or table, and "
            "there is none. Leave it out."
        )
    if query.grid is not None:
        return places.raster(view, query.grid), False
    if new_data is not None and origin:
        found = read_new(origin.encoding, new_data, **reading)
        return places.onto_sites(found, origin), False
    if new_data is not None:
        return places.of_arrays(view, new_data, query.covariates), False
    if origin and origin.rows and (chosen is None or origin.rows.replicate is None):
        return places.own_rows(view, origin.rows), False
    return places.own_sites(view, chosen is not None), True


def _noise(
    view: View, noise: ArrayLike | None, count: int
) -> tuple[bool | np.ndarray, list[str]]:
    """The `noise` of `model.predict`, and a warning if it is not the usual one."""
    if has_link(view.model):
        if noise is not None and noise is not False:
            raise InputError(
                "Predictions are of the expected value, which has no noise. Leave out "
                f"{option('noise')}. For new observations, use result.model.predict."
            )
        return False, []
    if noise is not None and not isinstance(noise, bool | np.bool_):
        return np.asarray(check_noise(noise, count, "noise")), []
    is_known = view.model.family.is_gaussian and np.ndim(view.model.family.sd)
    if not is_known or noise in [False]:
        return noise is None or bool(noise), []
    cause = "Each observation has its own known noise, so that of a new one is unknown."
    remedy = f"Give its sd with {option('noise')}, or say noise=False (--no-noise)."
    if noise:
        raise InputError(f"{cause} {remedy}")
    return False, [f"{cause} The sd is that of the field alone. {remedy}"]


def _crossed(
    kriging: Kriging,
    targets: Targets,
    replicates: np.ndarray,
    chosen: int | None,
    own: bool,
) -> Float[np.ndarray, "depth ... targets"]:
    """Means and sds at every target, in each of the replicates or the chosen one."""
    X = targets.covariates
    usable = targets.usable
    if chosen is not None:
        if not (kept := np.flatnonzero(replicates == chosen)[:1]).size:
            raise InputError(
                f"The new data lack the covariates of that {option('replicate')}. "
                "Choose one that they have."
            )
        replicates = replicates[kept]
        if X.ndim == 3:
            X = X[kept]
            usable = usable[kept]
    shape = len(replicates), len(targets.points)
    limits.require_values(
        2 * kriging.depth * shape[0] * shape[1],
        f"predictions for {shape[0]:,} replicates at {shape[1]:,} places",
        f"Choose one with {option('replicate')}.",
    )
    if own:
        found = kriging.at_sites(replicates)
    else:
        used = np.flatnonzero(np.atleast_2d(usable).any(axis=0))
        known = np.nan_to_num(X[..., used, :], posinf=0.0, neginf=0.0)
        found = np.empty((kriging.depth, *shape))
        found[:, :, used] = kriging.take(used).at(
            replicates, targets.points[used], known
        )
    np.copyto(found, np.nan, where=~usable)
    return found[:, 0] if len(replicates) == 1 else found


def _paired(
    kriging: Kriging, targets: Targets, replicate: np.ndarray, chosen: int | None
) -> Float[np.ndarray, "depth targets"]:
    """Means and sds for rows that each name their replicate."""
    if chosen is not None:
        raise InputError(
            "Each row of the new table names its replicate. Choose rows with "
            f"{option('select')}, in place of {option('replicate')}."
        )
    used = np.flatnonzero(targets.usable)
    found = np.full((kriging.depth, len(replicate)), np.nan)
    found[:, used] = kriging.take(used).paired(
        replicate[used], targets.points[used], targets.covariates[used]
    )
    return found
