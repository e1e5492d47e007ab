"""A model with its data, and the words that describe them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from loosjax.backend import Array, ArrayLike, is_traced
from loosjax.building import repeats
from loosjax.data.remarks import Remarks
from loosjax.inference import Check, Learning, Stream
from loosjax.models import Direct, Model
from loosjax.objectives import Holdout

if TYPE_CHECKING:  # a fit of arrays needs neither pandas nor xarray
    from loosjax.data.origin import Origin


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is to be fitted, or what was."""

    model: Model
    y: Array | Stream
    """(replicates, sites): an array, or a `Stream` that reads them on demand."""
    names: tuple[str, ...]
    """One for each covariate."""
    title: str = ""
    notes: tuple[str, ...] = ()
    """How the input was read, and what the fit put right by itself."""
    warnings: tuple[str, ...] = ()
    holdout: Holdout | None = None
    origin: "Origin | None" = None
    """None if the data came as arrays."""
    check: Check | None = None
    """The check of long distances, if it was made with the fit."""
    learning: Learning | None = None
    """What is known of the weights, if the field had any to learn."""
    of_means: Model | None = None
    """A model for the sites' means, if they have yet to be taken from `y`."""
    means: "Means | None" = None
    """What was taken from the response, if `y` holds anomalies."""
    reading: Remarks | None = None
    """What the reader has found, which grows while a `Stream` is read."""

    @staticmethod
    def of_arrays(
        model: Model, y: ArrayLike | Stream, holdout: Holdout | None = None
    ) -> "Problem":
        """A problem whose covariates have only their positions for names."""
        names = tuple(f"beta[{k}]" for k in range(model.covariates.shape[-1]))
        remarks = Remarks()
        if isinstance(y, Stream):
            data = Stream(y.shape, functools.partial(_checked, y.read, remarks))
        else:
            data = model.check_response(y)
        if not is_traced(data, model.covariates):
            _check_arrays(model, data, remarks)
        return Problem(model, data, names, holdout=holdout, reading=remarks)

    def with_all_read(self) -> "Problem":
        """With the notes and warnings of everything that has been read since."""
        found = self.reading or Remarks()
        return dataclasses.replace(
            self,
            notes=tuple(dict.fromkeys((*self.notes, *found.notes))),
            warnings=tuple(dict.fromkeys((*self.warnings, *found.warnings))),
            reading=None,
        )

    def describe_holdout(self) -> str | None:
        """A phrase for the holdout, if there is one."""
        return None if self.holdout is None else self.holdout.describe()


@dataclasses.dataclass(frozen=True)
class Means:
    """Each site's own mean, and a field that carries those means to other places."""

    problem: Problem
    """Its y has a row for each replicate: the means that the others give. A last row
    has those of all the replicates. NaN stands where a site has none."""
    variance: np.ndarray
    """What a site's mean adds to a prediction's variance, if it rests on few values."""

    @property
    def is_known(self) -> np.ndarray:
        """Which sites have a mean."""
        return ~np.isnan(self.variance)

    @functools.cached_property
    def values(self) -> np.ndarray:
        """All of the problem's y. A stream is read at the first use."""
        return np.asarray(self.problem.y)


def _where(replicate: int, site: int) -> str:
    return f"replicate {replicate}, site {site}"


def _check_sentinels(y: np.ndarray, start: int, remarks: Remarks) -> None:
    def where(index: int) -> str:
        return _where(start + index // y.shape[1], index % y.shape[1])

    remarks.check_sentinels("y", y, where, "set such values to NaN")


def _checked(
    read: Callable[[int, int], np.ndarray], remarks: Remarks, start: int, stop: int
) -> np.ndarray:
    _check_sentinels(y := read(start, stop), start, remarks)
    return y


def _check_arrays(model: Model, y: Array | Stream, remarks: Remarks) -> None:
    """Warn of what a formula's reader would. A user's arrays are never changed."""
    X = np.asarray(model.covariates)
    remedy = "set y to NaN there"
    for k in range(X.shape[-1]):
        remarks.check_sentinels(f"covariates[..., {k}]", X[..., k], remedy=remedy)
    if isinstance(y, Stream):
        return
    _check_sentinels(values := np.asarray(y), 0, remarks)
    if isinstance(model, Direct) or model.term.grid() is not None:
        return
    if (points := model.term.points()) is None:
        return
    points = np.asarray(points)
    if model.family.is_exact:
        for warning in repeats.check_exact(points, values, _where):
            remarks.warn(warning)
    elif (
        model.family.is_gaussian
        and (copies := repeats.find_copies(points, values)).any()
    ):
        remarks.warn(f"{repeats.about_copies(copies, _where)}. Set them to NaN.")
