"""What a saved fit holds. The keys are spelt out, so that no renaming alters them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from typing_extensions import override

from loosjax.atomic import check_place
from loosjax.building.choices import FilePath
from loosjax.building.problem import Means, Problem
from loosjax.errors import Advice, InputError
from loosjax.inference import Check, LeaveOneOut, Row, Uncertainty, Variogram, Verdict
from loosjax.models import Model, require_model
from loosjax.objectives import NAMES
from loosjax.parameters import Layout
from loosjax.results.fitted import Fit, Outcome, plain
from loosjax.results.saved import additions, archive, kinds, reading_record
from loosjax.results.saved.agreement import quantities_of, require_agreement
from loosjax.results.saved.budget import Budget
from loosjax.results.saved.encoding import Decode, Encoder, decode, strict
from loosjax.results.saved.kinds import require

_Section = Mapping[str, Any]
"""A JSON object from a file. A wrong type in it is reported as damage."""


@dataclasses.dataclass(eq=False)
class SavedFit(Fit):
    """A fit that was read from a file, which holds one kind of standard errors."""

    errors: Uncertainty
    scores: LeaveOneOut

    @override
    def uncertainty(self, method: str) -> Uncertainty:
        if method not in ("auto", self.errors.method):
            raise InputError(
                f"The saved fit holds standard errors by {self.errors.method!r}, not "
                f"{method!r}. Leave the method out, or fit the model again."
            )
        return self.errors

    @override
    def leave_one_out(self) -> LeaveOneOut:
        return self.scores

    @override
    def score(self) -> str:
        if self.outcome.score not in NAMES:
            raise InputError(
                f"The fit used a score of your own, {self.outcome.score!r}, of which "
                "only the name was saved. Pass it to "
                "loosjax.influence(result.model, ...)."
            )
        return self.outcome.score


def write(path: FilePath, fit: Fit, method: str, overwrite: bool) -> None:
    """Save a fit, with standard errors by this method."""
    problem = fit.problem
    check_place(path, overwrite)
    encode = Encoder()
    document = {
        "model": encode(problem.model),
        "y": encode(np.asarray(problem.y)),
        "covariates": list(problem.names),
        "notes": list(problem.notes),
    }
    if problem.holdout is not None:
        document["holdout"] = encode(problem.holdout)
    if problem.origin is not None:
        document["formula"] = problem.title
        document["data"] = reading_record.to_json(problem.origin, encode)
    found = fit.uncertainty(method)  # slow, so it waits until nothing can be refused
    document["fit"] = {
        "params": fit.outcome.params,
        "objective": fit.outcome.objective,
        "converged": fit.outcome.converged,
        "steps": fit.outcome.steps,
        "scored": fit.outcome.scored,
        "score": fit.outcome.score,
        "c": fit.outcome.c,
        "fixed": fit.outcome.fixed,
        "warnings": fit.outcome.warnings,
    }
    document["uncertainty"] = {
        "method": found.method,
        "reason": found.reason,
        "replicates": found.rows[0].replicates,
        "quantities": [
            {"label": row.entry.label, "error": row.scaled_error, "note": row.note}
            for row in found.rows
        ],
        "covariance": encode(found.covariance),
        "warnings": found.warnings,
        "judged": found.judged,
    }
    document["leave_one_out"] = {
        "scores": fit.leave_one_out().scores,
        "scored": fit.leave_one_out().scored,
        "warnings": fit.advice.warnings,
        "notes": fit.advice.notes,
    }
    if problem.check is not None:
        document["long_distances"] = check_to_json(problem.check)
    if problem.learning is not None:
        document["learned"] = additions.learning_to_json(problem.learning, encode)
    if problem.means is not None:
        document["site_means"] = _means_to_json(problem.means, encode)
    archive.write(path, strict(document), encode.arrays, overwrite, _version(problem))


def _version(problem: Problem) -> int:
    """The oldest that can hold the fit, so that older releases open it."""
    if problem.means is not None:
        return 3
    return 2 if problem.origin is not None and problem.origin.dimensions else 1


def _means_to_json(means: Means, encode: Encoder) -> dict[str, object]:
    own = means.problem
    saved = {
        "model": encode(own.model),
        "y": encode(means.values),
        "variance": encode(means.variance),
    }
    if own.check is not None:
        saved["long_distances"] = check_to_json(own.check)
    if own.learning is not None:
        saved["learned"] = additions.learning_to_json(own.learning, encode)
    return saved


def check_to_json(check: Check) -> dict[str, object]:
    """The check of long distances, as a saved fit holds it and `--json` prints it."""
    variogram = check.variogram and {
        "distance": check.variogram.distance,
        "pairs": check.variogram.pairs,
        "empirical": check.variogram.empirical,
        "model": check.variogram.model,
        "chance": check.variogram.chance,
    }
    return {
        "verdict": check.verdict.value,
        "failed": check.failed,
        "refitted": check.refitted,
        "before": check.before,
        "variogram": variogram,
    }


def read(path: FilePath) -> SavedFit:
    """The inverse of `write`. Keys that this release does not know are ignored."""
    with archive.opened(path) as file, np.errstate(all="ignore"):
        saved = file.document
        y = kinds.array(decode(saved["y"], file.array), "f", (None, None), "the values")
        may_be_sparse = saved["model"]["class"] == "Latent" and "data" not in saved
        budget = Budget(y.size, may_be_sparse)
        value = functools.partial(decode, array=file.array, budget=budget)
        problem = _with_learning(_problem(saved, y, value), saved, value)
        if "site_means" in saved:
            problem = _with_means(problem, saved["site_means"], value)
        left_out = saved["leave_one_out"]
        fit = SavedFit(
            problem,
            _outcome(saved["fit"]),
            Advice(_texts(left_out, "warnings"), _texts(left_out, "notes")),
            _uncertainty(saved["uncertainty"], problem.model, value),
            _scores(left_out),
        )
        require_agreement(fit)
        return fit


def _problem(saved: _Section, y: np.ndarray, value: Decode) -> Problem:
    model = require_model(value(saved["model"]))
    model.require_values()
    problem = Problem(
        model,
        model.check_response(y),
        names=kinds.names(saved["covariates"], "the covariates' names"),
        title=kinds.of_kind(str, saved.get("formula", ""), "the formula"),
        notes=_texts(saved, "notes"),
        holdout=value(saved.get("holdout")),
        check=_check(saved["long_distances"]) if "long_distances" in saved else None,
    )
    shape = model.covariates.shape
    require(
        len(problem.names) == shape[-1],
        "the covariates' names do not match the model",
    )
    if "data" not in saved:
        require(not problem.title, "it lacks the record of its formula's data")
        return problem
    count = len(problem.y)
    shape = model.inputs().shape
    if (times := model.term.field.linked_times()) is not None:
        count = len(times)
        shape = (count, model.size // count, shape[-1])
    origin = reading_record.from_json(saved["data"], value, shape, count)
    design = origin.encoding.design
    require(
        problem.names == design.names
        and problem.title.split() == design.formula.text.split(),
        "the formula does not match the covariates",
    )
    return dataclasses.replace(problem, origin=origin)


def _with_learning(problem: Problem, saved: _Section, value: Decode) -> Problem:
    if "learned" not in saved:
        return problem
    learning = additions.learning_from_json(saved["learned"], value, problem)
    return dataclasses.replace(problem, learning=learning)


def _with_means(problem: Problem, saved: _Section, value: Decode) -> Problem:
    size = problem.model.size
    model = require_model(value(saved["model"]))
    model.require_values()
    require(
        model.covariates.shape == (size, len(problem.names)),
        "the model of the sites' means does not match the data",
    )
    own = Problem(
        model,
        kinds.array(value(saved["y"]), "f", (None, size), "the sites' means"),
        problem.names,
        origin=problem.origin,
        check=_check(saved["long_distances"]) if "long_distances" in saved else None,
    )
    variance = kinds.array(value(saved["variance"]), "f", (size,), "their variances")
    means = Means(_with_learning(own, saved, value), variance)
    problem = dataclasses.replace(problem, means=means)
    additions.require_means(problem)
    return problem


def _outcome(saved: _Section) -> Outcome:
    params = kinds.of_kind(dict[str, float | list[float]], saved["params"], "params")
    return Outcome(
        params={name: plain(np.array(v, float)) for name, v in params.items()},
        objective=kinds.number(saved["objective"], "the objective"),
        converged=kinds.of_kind(bool, saved["converged"], "converged"),
        steps=kinds.of_kind(int, saved["steps"], "the number of steps"),
        scored=kinds.of_kind(int, saved["scored"], "the number of scored values"),
        score=kinds.of_kind(str, saved["score"], "the score"),
        c=kinds.optional(float, saved.get("c"), "the cut-off"),
        fixed=_texts(saved, "fixed"),
        warnings=_texts(saved, "warnings"),
    )


def _scores(saved: _Section) -> LeaveOneOut:
    means = {k: kinds.number(mean, "a score") for k, mean in saved["scores"].items()}
    count: Any = kinds.optional(int, saved.get("scored"), "the number of scored values")
    return LeaveOneOut(means, count)


def _uncertainty(saved: _Section, model: Model, value: Decode) -> Uncertainty:
    known = {entry.label: entry for entry in Layout(quantities_of(model)).entries}
    count = kinds.optional(int, saved.get("replicates"), "the number of replicates")
    rows = []
    for row in saved["quantities"]:
        entry = known[row["label"]]
        error = kinds.number(row["error"], "a standard error")
        (note,) = kinds.names([row["note"]], "the notes")
        rows.append(Row(entry, entry.value, error, note, count))
    shape = len(rows), len(rows)
    return Uncertainty(
        tuple(rows),
        kinds.array(value(saved["covariance"]), "f", shape, "the covariances"),
        kinds.of_kind(str, saved["method"], "the method"),
        kinds.of_kind(str, saved.get("reason", ""), "the reason"),
        _texts(saved, "warnings"),
        kinds.of_kind(bool, saved.get("judged", False), "judged"),
    )


def _check(saved: _Section) -> Check:
    if (before := saved.get("before")) is not None:
        distance, ratio = (kinds.number(part, "a misfit") for part in before)
        before = distance, ratio
    variogram = saved.get("variogram")
    check = Check(
        Verdict(saved["verdict"]),
        None if variogram is None else _variogram(variogram),
        _texts(saved, "refitted"),
        before,
    )
    require(
        saved.get("failed", check.failed) is check.failed,
        "the verdicts on long distances do not agree",
    )
    return check


def _variogram(saved: _Section) -> Variogram:
    pairs = np.array(kinds.of_kind(list[int], saved["pairs"], "the pairs"), int)
    distance, *rest = (
        np.array([kinds.number(value, "a variogram") for value in saved[name]])
        for name in ("distance", "empirical", "model", "chance")
    )
    require(
        len(pairs) and all(len(column) == len(pairs) for column in (distance, *rest)),
        "the variogram's columns do not match",
    )
    return Variogram(distance, pairs, *rest)


def _texts(saved: _Section, key: str) -> tuple[str, ...]:
    return kinds.texts(saved.get(key, ()), f"its {key}")
