"""`compare`: the same model, fitted by the likelihood and by each score."""

import dataclasses
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from loosjax.building.choices import Sources
from loosjax.errors import FitWarning, InputError, NoLikelihood
from loosjax.families import GAUSSIAN, check_family
from loosjax.frontends.fitting import fit_formula
from loosjax.inference import Placement, Stream, evaluate
from loosjax.objectives import SCORES, ScoreArgument, objective_of
from loosjax.parameters import Entry, Layout
from loosjax.results.fitted import Fit
from loosjax.results.report.estimates import label_of
from loosjax.results.result import Result, fit_of, warn

if TYPE_CHECKING:
    import pandas as pd

_JUDGES = ("log", "crps", "scrps", "root", "rmse", "coverage")


@dataclasses.dataclass(frozen=True)
class Entrant:
    """One fit among several."""

    name: str
    fit: Fit
    scores: dict[str, float]
    """The mean scores from leaving out each observation, whatever the fit scored."""
    seconds: float

    @property
    def is_refitted(self) -> bool:
        """Whether its long distances came from elsewhere than its score."""
        check = self.fit.problem.check
        return check is not None and bool(check.refitted)


def aligned(found: Sequence[Entrant]) -> list[tuple[str, list[float]]]:
    """Each quantity's name in a summary, and its value in each of the fits.

    A fit that was not given a long range has NaN for it.
    """
    layouts = [Layout(one.fit.problem.model.quantities()) for one in found]
    entries = [{entry.label: entry for entry in own.entries} for own in layouts]
    every: dict[str, Entry] = {}
    for own in sorted(entries, key=len, reverse=True):  # the fullest sets the order
        every |= own
    return [
        (
            label_of(entry, found[0].fit.problem.names),
            [own[label].value if label in own else np.nan for own in entries],
        )
        for label, entry in every.items()
    ]


def compare(
    formula: str,
    data: Sources,
    scores: Sequence[ScoreArgument] | None = None,
    **options: object,
) -> "pd.DataFrame":
    """Fit one model by several scores, and give a row for each.

    Args:
        formula, data, options: As in `fit_formula`. A holdout does not apply to the
            likelihood, and `c` applies only to "rcrps". Each fit has its own check of
            the long distances, and so may or may not have a `long_range`.
        scores: By default the likelihood and every score in `loosjax.scores`.

    The columns are the estimates, the mean leave-one-out scores ("loo_log" and so on,
    where higher is better), "loo_rmse", the "loo_coverage" of 95% intervals, whether
    the fit "converged", and its "seconds", with reading and compiling.
    """
    import pandas as pd  # slow to import

    found = list(entrants(formula, data, scores, options))
    warn(distinct_warnings(found))
    # A covariate may have the name of a parameter, so these are pairs and no dict.
    columns = [
        *aligned(found),
        *((f"loo_{name}", [one.scores[name] for one in found]) for name in _JUDGES),
        ("converged", [one.fit.outcome.converged for one in found]),
        ("seconds", [one.seconds for one in found]),
    ]
    labels, values = zip(*columns, strict=True)
    index = pd.Index([one.name for one in found], name="score")
    return pd.DataFrame(list(zip(*values, strict=True)), index, list(labels))


def entrants(
    formula: str,
    data: Sources,
    scores: Sequence[ScoreArgument] | None,
    options: dict[str, Any],
) -> Iterator[Entrant]:
    """The fits, one after another."""
    is_chosen = scores is not None
    if scores is None:
        is_gaussian = check_family(options.get("family")) == GAUSSIAN
        scores = ["likelihood", *(SCORES if is_gaussian else ())]
    scores = [scores] if isinstance(scores, str) or callable(scores) else list(scores)
    if not (names := [objective_of(score).name for score in scores]):
        raise InputError("Name at least one score to compare, or leave scores out.")
    if options.get("checkpoint") is not None:
        raise InputError(
            "A checkpoint belongs to one fit, and compare makes several. Leave it out."
        )
    placement = Placement.of(
        options.get("device"), options.get("chunk"), options.get("distributed", False)
    )
    for name, score in zip(names, scores, strict=True):
        own = dict(options)
        if name != "rcrps" and "rcrps" in names:
            own["c"] = None
        if not objective_of(score).leaves_out:
            own |= {"holdout": None, "group": None, "interior": False}
            if options.get("interior"):
                own["grid"] = True  # as for the others
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                result = fit_formula(formula, data, score, **own)
        except NoLikelihood:
            if is_chosen:
                raise
            continue
        seconds = time.perf_counter() - start
        with placement.active():
            judged = _judge(result, placement)
        yield Entrant(name, fit_of(result), judged, seconds)


def _judge(result: Result, placement: Placement) -> dict[str, float]:
    """The mean leave-one-out scores, from no more data at a time than the fit held."""
    from loosjax.building.sitewise import spans  # pandas is slow to import

    if not isinstance(stream := fit_of(result).problem.y, Stream):
        judged = result.evaluate()
        return {name: judged[name] for name in _JUDGES}
    sums = np.zeros(1 + len(_JUDGES))
    for span in spans(len(stream), placement):
        if not np.isnan(y := stream.read(span.start, span.stop)).all():
            part = evaluate(result.model.with_replicates(span), y)
            part["rmse"] **= 2
            sums += part["count"] * np.array([1, *(part[name] for name in _JUDGES)])
    count, *totals = placement.summed(sums).tolist()
    judged = {name: t / count for name, t in zip(_JUDGES, totals, strict=True)}
    return judged | {"rmse": judged["rmse"] ** 0.5}


def distinct_warnings(found: Sequence[Entrant]) -> list[str]:
    """Each warning once, after the scores that drew it."""
    drawn: dict[str, list[str]] = {}
    for entrant in found:
        for message in entrant.fit.outcome.warnings:
            drawn.setdefault(message, []).append(entrant.name)
    return [
        message if len(names) == len(found) else f"{', '.join(names)}: {message}"
        for message, names in drawn.items()
    ]


def shared_notes(found: Sequence[Entrant]) -> list[str]:
    """The notes that every fit has, such as how the input was read."""
    first, *others = (one.fit.problem.notes for one in found)
    return [note for note in first if all(note in notes for notes in others)]


def shared_holdout(found: Sequence[Entrant]) -> str | None:
    """A phrase for the holdout of those fits that have one."""
    return next(
        filter(None, (one.fit.problem.describe_holdout() for one in found)), None
    )
