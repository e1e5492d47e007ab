"""Intervals that cover what they claim, at the distance at which they are used.

Near the data, the leave-one-out residuals show how many sds an interval needs: a robust
score fits the bulk of the errors, so with heavy tails a normal interval is too short.
Further off, the sd itself may be wrong. There, observed values are hidden and
predicted, and their errors give the sd and the interval by distance from the data.
"""

import dataclasses
import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from loosjax.backend import ArrayLike
from loosjax.building.problem import Problem
from loosjax.data.remarks import option
from loosjax.domains import nearest
from loosjax.errors import Advice, InputError
from loosjax.fields import MarkovTerm, Matern, blind_to, with_surfaces
from loosjax.inference import Maps
from loosjax.models import Model
from loosjax.results.prediction import hiding
from loosjax.results.prediction.sizes import Sizes, misses, sizes_of, values_needed
from loosjax.results.view import View
from loosjax.solvers import by_pattern

_OWN = "For the model's own, say calibrate=False (--no-calibrate)."


class Intervals(NamedTuple):
    """Sds, how many of them each interval reaches to either side, and what to say."""

    sd: np.ndarray
    reach: float | np.ndarray
    advice: Advice = Advice()


class Wanted(NamedTuple):
    """The model's predictions, and where they are."""

    sd: np.ndarray
    """With the places along its last axis, and NaN where there is no prediction."""
    replicate: np.ndarray
    """Broadcasts against `sd`. It is −1 for one that has no data."""
    locations: ArrayLike | None
    """They are in the data's own terms. None stands for the model's sites."""


class Calibration:
    """The trials of one fit, each made when it is first needed."""

    def __init__(self, problem: Problem, is_blind: bool = False) -> None:
        """One that `is_blind` is for places where learned surfaces saw no data."""
        self._is_blind = is_blind
        self.view = View(problem)
        self._is_noisy = not problem.model.term.at_nodes

    @functools.cached_property
    def of_means(self) -> "Calibration":
        """That of the field which carries the sites' means, in a fit of anomalies."""
        means = self.view.problem.means
        assert means is not None
        return Calibration(dataclasses.replace(means.problem, y=means.values))

    def require(self, level: float, calibrate: object) -> None:
        """Refuse a calibration that cannot be made, before anything is predicted."""
        if calibrate not in (None, True, False):
            raise InputError(f"calibrate must be True or False, not {calibrate!r}.")
        if calibrate and not self.view.model.family.is_gaussian:
            raise InputError(
                "Only Gaussian intervals are calibrated. Leave out "
                f"{option('calibrate', True)}."
            )
        if calibrate and (count := self._observed.sum()) < values_needed(level):
            raise InputError(
                f"Calibrating intervals at level {level:g} needs "
                f"{values_needed(level):,} observations, and the fit has {count:,}. "
                f"Leave out {option('calibrate', True)}."
            )

    def intervals(
        self, wanted: Wanted, level: float, calibrate: bool | None, noise: ArrayLike
    ) -> Intervals:
        """Size the intervals. `calibrate` and `noise` are as in `Result.predict`."""
        learning = self.view.problem.learning
        if learning is None or not learning.broad:
            return self._sized(wanted, level, calibrate, noise)
        # Where no replicate has data, the field has only the broad surfaces.
        is_blind = self._at(wanted, self._observed.sum(axis=0)) == 0
        blind, other = (
            own._sized(  # noqa: SLF001 (both are of this class)
                wanted._replace(sd=np.where(places, wanted.sd, np.nan)),
                level,
                calibrate,
                noise,
            )
            for own, places in ((self._broad, is_blind), (self, ~is_blind))
        )
        return Intervals(
            np.where(is_blind, blind.sd, other.sd),
            np.where(is_blind, blind.reach, other.reach),
            other.advice if any(other.advice) else blind.advice,
        )

    def reach(self, level: float, calibrate: bool | None) -> float:
        """How many sds an interval needs, for a value that alone is left out."""
        normal = NormalDist().inv_cdf((1 + level) / 2)
        if calibrate not in (None, True) or not self.view.model.is_gaussian:
            return normal
        if self._observed.sum() < values_needed(level):
            return normal
        return float(self._near(np.ones(()), level, normal, bool(calibrate)).reach)

    def _sized(
        self, wanted: Wanted, level: float, calibrate: bool | None, noise: ArrayLike
    ) -> Intervals:
        normal = NormalDist().inv_cdf((1 + level) / 2)
        near = Intervals(wanted.sd, normal)
        if calibrate is not None and not calibrate:
            return near
        if not self.view.model.family.is_gaussian:
            return near
        if not self.view.model.is_gaussian:
            return self._widened(wanted, level, normal, bool(calibrate))
        enough = self._observed.sum() >= values_needed(level)
        # The residuals speak only for new observations that are like the old.
        if enough and (calibrate or (self._is_noisy and noise is True)):
            near = self._near(wanted.sd, level, normal, bool(calibrate))
        check = self.view.problem.check
        if self._maps is None or (check is None and not calibrate):
            return near
        doubted = check is not None and (check.failed or bool(check.refitted))
        if not (enough or doubted):
            return near
        distance = self._distances(wanted)
        if not (distance > self._beside).any():
            return near
        sizes = sizes_of(self._trials, self._beside, level, normal, self._roughness)
        if sizes is None or not (doubted or sizes.differ):
            return near
        if self._is_noisy and noise is not True and not calibrate:
            sizes = sizes._replace(reach=np.full(len(sizes.reach), normal))
        roughness = self._at(wanted, self._roughness) if sizes.tilt.any() else 0.0
        return self._far(near, sizes, distance, roughness)

    def _widened(
        self, wanted: Wanted, level: float, normal: float, forced: bool
    ) -> Intervals:
        """For a Type G field, whose own errors are not normal.

        The linear predictor is tried on the data and on draws from the model, and the
        ratio of the intervals that it needs there scales the sd.
        """
        near = Intervals(wanted.sd, normal)
        check = self.view.problem.check
        if self._maps is None or not (forced or (check is not None and check.failed)):
            return near
        if not ((distance := self._distances(wanted)) > self._beside).any():
            return near
        model, y = self.view.model, self.view.y
        drawn = np.where(self._observed, model.simulated([0], len(y)), np.nan)
        found, own = (
            sizes_of(trials, self._beside, level, normal, self._roughness)
            for trials in (
                self._trials,
                hiding.hide_and_predict(model, drawn, self._maps),
            )
        )
        if found is None or own is None:
            return near
        needed = np.interp(found.distance, own.distance, own.factor * own.reach)
        factor = found.factor * found.reach / needed
        sizes = found._replace(factor=factor, reach=np.full(len(factor), normal))
        return self._far(near, sizes, distance, 0.0)

    def _near(
        self, sd: np.ndarray, level: float, normal: float, forced: bool
    ) -> Intervals:
        """Intervals that are sized by the standardised leave-one-out residuals."""
        z = self._residuals
        found = float(np.quantile(z, level, method="weibull"))
        if forced:
            return Intervals(sd, found)
        if not misses(covered := float(np.mean(z < normal)), level, len(z)):
            return Intervals(sd, normal)
        message = (
            f"Normal {100 * level:g}% intervals cover {covered:.1%} of the values that "
            f"are left out one at a time. So these reach {found:.2f} sd to either "
            f"side, as those values need, and not {normal:.2f}. {_OWN}"
        )
        if found <= 2 * normal:
            return Intervals(sd, found, Advice(notes=(message,)))
        message += (
            " So wide a reach points to outliers: see the suspects. If they are "
            "faults, the normal intervals are the ones for sound values."
        )
        return Intervals(sd, found, Advice(warnings=(message,)))

    def _far(
        self,
        near: Intervals,
        sizes: Sizes,
        distance: np.ndarray,
        roughness: np.ndarray | float,
    ) -> Intervals:
        """Intervals sized by the hidden values, which join `near` at the data."""
        if self._is_noisy:
            sizes = sizes._replace(
                distance=np.append(self._beside, sizes.distance),
                factor=np.append(1.0, sizes.factor),
                tilt=np.append(0.0, sizes.tilt),
                reach=np.append(near.reach, sizes.reach),
            )
        knots = np.log(sizes.distance)
        place = np.log(distance.clip(sizes.distance[0], sizes.distance[-1]))
        factor = np.exp(np.interp(place, knots, np.log(sizes.factor)))
        factor = factor * np.exp(np.interp(place, knots, sizes.tilt) * roughness)
        reach = np.interp(place, knots, sizes.reach)
        used = factor[distance > self._beside]
        span = " to ".join(dict.fromkeys(f"{f:.2g}" for f in (used.min(), used.max())))
        note = (
            f"Away from the data, sd is {span} times the model's, and the intervals "
            "are sized to match: that is what observed values need when they are "
            f"hidden at the same distance. {_OWN}"
        )
        if distance.max() > 1.5 * (tried := self._trials.distance.max()):
            note += f" No distance beyond {tried:.3g} could be tried."
        advice = near.advice._replace(notes=(*near.advice.notes, note))
        return Intervals(near.sd * factor, reach, advice)

    def _distances(self, wanted: Wanted) -> np.ndarray:
        """From each prediction to the data of its replicate; 0 where there is none."""
        maps = self._maps
        assert maps is not None and maps.points is not None
        asked = np.atleast_2d(wanted.sd > 0)
        replicate = np.broadcast_to(wanted.replicate, asked.shape)
        found = np.where(asked & (replicate < 0), np.inf, 0.0)
        points = self._points(wanted)
        pattern = np.full(len(self._observed) + 1, -1)  # the last stands for −1
        for alike in by_pattern(self._observed):
            pattern[alike] = alike[0]
        rows, columns = np.nonzero(asked & (replicate >= 0))
        own = pattern[replicate[rows, columns]]
        order = np.argsort(own, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            if len(part):
                places, back = np.unique(columns[part], return_inverse=True)
                observed = self._observed[own[part[0]]]
                apart = hiding.distances(maps.points[observed], points[places])
                found[rows[part], columns[part]] = apart[back]
        return found.reshape(wanted.sd.shape)

    def _points(self, wanted: Wanted) -> np.ndarray:
        """Where the predictions are, among the sites' own points."""
        assert self._maps is not None and self._maps.points is not None
        if wanted.locations is None:
            return self._maps.points
        places = np.atleast_2d(wanted.sd > 0).sum(axis=0) > 0
        points = np.zeros((len(places), self._maps.points.shape[1]))
        if places.any():
            locations = np.asarray(wanted.locations, dtype=float)[places]
            points[places] = self.view.model.term.embed(self.view.place(locations))
        return points

    def _at(self, wanted: Wanted, by_site: np.ndarray) -> np.ndarray:
        """The value of the site that is nearest to each prediction's place."""
        if wanted.locations is None:
            return by_site
        assert self._maps is not None and self._maps.points is not None
        return by_site[nearest(self._maps.points, self._points(wanted), [1])[1][:, 0]]

    @functools.cached_property
    def _roughness(self) -> np.ndarray:
        """The logarithm of a learned spread at the sites. Zero if it is unknown."""
        term = self.view.model.term
        spread = (
            term.field.surfaces.get("spread")
            if isinstance(term.field, Matern)
            else None
        )
        if spread is None or self._is_blind or not isinstance(term, MarkovTerm):
            return np.zeros(self.view.model.size)
        logs = term.projector().scipy(len(spread)) @ np.log(spread)
        return logs - logs[self._observed.any(axis=0)].mean()

    @functools.cached_property
    def _broad(self) -> "Calibration":
        problem, model = self.view.problem, self.view.model
        assert problem.learning is not None
        field = with_surfaces(model.field, problem.learning.broad)
        return Calibration(
            dataclasses.replace(problem, model=model.with_field(field), y=self.view.y),
            is_blind=True,
        )

    @functools.cached_property
    def _observed(self) -> np.ndarray:
        return ~np.isnan(self.view.y)

    @functools.cached_property
    def _maps(self) -> Maps | None:
        """None unless each replicate is one map, whose sites have coordinates."""
        model = self.view.model
        maps = None if model.term.field.time_axes() else Maps.of(model)
        return None if maps is None or maps.points is None else maps

    @functools.cached_property
    def _beside(self) -> float:
        """Up to this distance from the data, nothing needs to be hidden."""
        assert self._maps is not None and self._maps.points is not None
        if self._is_noisy:
            return 1.01 * hiding.neighbour_distance(self._maps.points, self._observed)
        return np.inf if self._observed.all() else 0.0

    @functools.cached_property
    def _residuals(self) -> np.ndarray:
        mean, sd = self.view.loo()
        return np.abs((self.view.y - mean) / sd)[self._observed]

    @functools.cached_property
    def _trials(self) -> hiding.Trials:
        assert self._maps is not None
        model = self.view.model

        def without(hidden: np.ndarray) -> Model:
            return model.with_field(blind_to(model.field, hidden))

        blinded = without if self._is_blind else None
        return hiding.hide_and_predict(model, self.view.y, self._maps, blinded)
