"""What a saved fit holds of learned surfaces, and of the sites' means."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loosjax.building.problem import Problem
from loosjax.fields import ROWS, Matern, with_surfaces
from loosjax.inference import Gain, Learning
from loosjax.results.report import learned
from loosjax.results.saved import kinds
from loosjax.results.saved.encoding import Decode, Encoder


def learning_to_json(learning: Learning, encode: Encoder) -> dict[str, object]:
    """The record, with its arrays."""
    arrays = {"errors": encode(learning.errors), "broad": encode(learning.broad)}
    return learned.to_json(learning) | arrays


def learning_from_json(
    saved: Mapping[str, Any], value: Decode, problem: Problem
) -> Learning:
    """The inverse of `learning_to_json`."""
    field = problem.model.term.field
    if not isinstance(field, Matern):
        raise ValueError("its field has no surfaces to learn")
    asked = kinds.texts(saved["asked"], "the learned surfaces")
    errors = {
        name: kinds.array(part, "f", (field.size,), "the surfaces' errors")
        for name, part in value(saved["errors"]).items()
    }
    if (gain := saved["gain"]) is not None:
        gain = Gain(*(kinds.number(gain[name], "a gain") for name in Gain._fields))
    kinds.require(
        asked
        and errors.keys() <= set(asked) & field.surfaces.keys()
        and set(asked) <= ROWS.keys()
        and (gain is None) == (not errors),
        "the learned surfaces do not match the model",
    )
    if broad := value(saved["broad"]):
        kinds.require(
            broad.keys() == field.surfaces.keys(), "the broad surfaces differ"
        )
        broad = with_surfaces(field, broad).surfaces
    return Learning(
        asked,
        ("tiles", "replicates").index(saved["held_out"]) == 1,
        gain,
        kinds.of_kind(int, saved["weights"], "the number of weights"),
        kinds.optional(float, saved["effective_weights"], "the effective weights"),
        errors,
        broad,
    )


def require_means(problem: Problem) -> None:
    """Check that the sites' means are those of this problem's sites and replicates."""
    assert problem.means is not None
    values, variance = problem.means.values, problem.means.variance
    count, size = problem.y.shape
    kinds.require(
        problem.origin is not None and values.shape == (count + 1, size),
        "the sites' means do not match the data",
    )
    is_known = problem.means.is_known
    kinds.require(
        (np.isfinite(values) == is_known).all()
        and (np.isfinite(variance) & (variance >= 0))[is_known].all()
        and np.isnan(np.asarray(problem.y)[:, ~is_known]).all(),
        "the sites that have means do not match the data",
    )
