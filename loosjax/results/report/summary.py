"""The summary of a fit, for a terminal and for a notebook."""

import math
from collections.abc import Mapping, Sequence
from html import escape

from loosjax.data.remarks import counted
from loosjax.inference import Row
from loosjax.results import distances
from loosjax.results.fitted import Fit
from loosjax.results.report import learned
from loosjax.results.report.estimates import label_of
from loosjax.results.report.text import Text, labelled, literal, page, table

_METHODS = {
    "replicates": "Godambe, from the spread between replicates",
    "local": "Godambe, from neighbouring nodes",
    "simulation": "Godambe, from simulated data",
    "fisher": "Fisher, from the likelihood's curvature",
    "none": "none, since the fit did not converge",
}
_ASSUMING = ("local", "simulation", "fisher")
_SCORES = {
    "crps": "CRPS",
    "scrps": "SCRPS",
    "rcrps": "rCRPS",
    "rmse": "RMSE",
    "reml": "REML",
}
_HEADER = ["", "estimate", "std. error", "2.5%", "97.5%", "z", "p", ""]


def render(fit: Fit, method: str) -> Text:
    """What was fitted, the estimates, how well they predict, and the warnings."""
    rows = [_row(row, fit) for row in fit.uncertainty(method).rows]
    columns = [k for k in range(len(_HEADER)) if k < 5 or any(row[k] for row in rows)]
    cells = [[row[k] for k in columns] for row in (_HEADER, *rows)]
    head = _head(fit)
    foot = _foot(fit, method)
    lists = {"Notes": fit.notes(), "Warnings": fit.warnings(method)}
    estimates = table(cells, "".join("<>>>>>><"[k] for k in columns))
    text = Text(page([labelled(head, 9), estimates, labelled(foot, 17)], lists))
    text.html = _html(head, cells, foot, lists)
    return text


def score_name(name: str) -> str:
    """A score's name as it is written in prose."""
    return _SCORES.get(name, name)


def _head(fit: Fit) -> dict[str, str]:
    """The lines above the estimates, by their names."""
    outcome = fit.outcome
    score = score_name(outcome.score)
    if outcome.c is not None:
        score += f" with cut-off c = {outcome.c:.4g}"
    score += f", mean {outcome.objective:.7g}"
    if (total := fit.log_likelihood()) is not None:
        score += f", total log-likelihood {total:.3f}"
    state = "converged in" if outcome.converged else "NOT CONVERGED after"
    observed = fit.observed()
    scored = "all" if outcome.scored == observed else f"{outcome.scored:,} of"
    lines = {
        "Formula": fit.problem.title,
        "Model": fit.problem.model.describe(),
        "Data": f"{_extent(fit)}: {scored} {observed:,} observed values scored",
        "Holdout": fit.problem.describe_holdout(),
        "Score": f"{score}; {state} {counted(outcome.steps, 'step')}",
    }
    return {name: text for name, text in lines.items() if text}


def _extent(fit: Fit) -> str:
    """Such as "3 replicates of 40 sites"."""
    replicates, sites = fit.problem.y.shape
    origin = fit.problem.origin
    if origin and (count := len(origin.encoding.replicates.labels)) > replicates:
        # The model holds them as one long field.
        return (
            f"{counted(count, 'linked replicate')} of {counted(sites // count, 'site')}"
        )
    return f"{counted(replicates, 'replicate')} of {counted(sites, 'site')}"


def _foot(fit: Fit, method: str) -> dict[str, str]:
    """The lines below the estimates, by their names."""
    found = fit.uncertainty(method)
    errors = _METHODS.get(found.method, found.method)
    errors += f", since {found.reason}" if found.reason else ""
    errors += ". They assume the model is right." if found.method in _ASSUMING else "."
    if fit.check.refitted:
        errors += " Refitted values have those of their own estimators."
    elif found.judged:
        errors += " Those of slow covariates are from means over blocks."
    model = fit.problem.model
    is_checked = model.family.is_gaussian and model.term.location_width() > 0
    means, count = fit.leave_one_out()
    scores = ", ".join(f"{score_name(k)} {v:.5g}" for k, v in means.items())
    if count not in (None, fit.observed()):
        scores += f", for {count:,} of the values. evaluate() scores them all."
    lines = {
        "Standard errors": errors,
        "Leave-one-out": scores,
        "Learned": learned.line(fit.problem.learning),
        "Long distances": is_checked and distances.line(fit.check),
    }
    return {name: text for name, text in lines.items() if text}


def _row(row: Row, fit: Fit) -> list[str]:
    """One quantity's cells, under `_HEADER`."""
    label = label_of(row.entry, fit.problem.names)
    error = row.standard_error
    if not math.isfinite(error):
        if fit.problem.means and row.entry.is_coefficient and row.note == "fixed":
            return [label, *[""] * 6, "in the sites' means"]
        return [label, f"{row.estimate:.6g}", *[""] * 5, row.note]
    # Show each number to the third digit of its standard error.
    digits = math.floor(math.log10(abs(row.estimate) + error) - math.log10(error)) + 3
    estimate, low, high = (
        f"{value:.{min(max(digits, 4), 10)}g}"
        for value in (row.estimate, *row.interval())
    )
    test = ["", ""]
    if not math.isnan(row.z):
        p = "<0.0001" if row.p_value < 1e-4 else f"{row.p_value:.4f}"
        test = [f"{row.z:.2f}", p]
    source = distances.source(fit.check, row.entry.label)
    return [label, estimate, f"{error:.3g}", low, high, *test, source]


def _html(
    head: Mapping[str, str],
    cells: list[list[str]],
    foot: Mapping[str, str],
    lists: Mapping[str, Sequence[str]],
) -> str:
    def tag(name: str, text: str, side: str = "left") -> str:
        return f'<{name} style="text-align: {side}">{escape(literal(text))}</{name}>'

    def grid(rows: list[str]) -> str:
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    estimates = [
        tag("th", row[0])
        + "".join(tag("td" if k else "th", c, "right") for c in row[1:])
        for k, row in enumerate(cells)
    ]
    before, after = (
        grid([tag("th", name) + tag("td", text) for name, text in lines.items()])
        for lines in (head, foot)
    )
    listed = "".join(
        f"{tag('b', title)}<ul>{''.join(tag('li', item) for item in items)}</ul>"
        for title, items in lists.items()
        if items
    )
    # The classes stop a notebook from reading the text between two $ as mathematics.
    body = before + grid(estimates) + after + listed
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
