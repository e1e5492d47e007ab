"""What `--json` prints."""

import json
from collections.abc import Sequence

from loosjax.frontends import comparison
from loosjax.results.fitted import Fit
from loosjax.results.report import learned
from loosjax.results.report.estimates import intervals
from loosjax.results.saved.encoding import strict
from loosjax.results.saved.record import check_to_json


def show(document: dict[str, object]) -> None:
    """Print one JSON object, with null for a number that does not exist."""
    print(json.dumps(strict(document), indent=2), flush=True)


def of_fit(fit: Fit, method: str) -> dict[str, object]:
    """All that the summary says, with standard errors by this method."""
    found = fit.uncertainty(method)
    errors = found.standard_errors()
    learning = fit.problem.learning
    slopes = [row for row in found.rows if row.entry.is_coefficient]
    return {
        "params": fit.outcome.params,
        "standard_errors": {name: errors[name] for name in fit.outcome.params},
        "objective": fit.outcome.objective,
        "converged": fit.outcome.converged,
        "warnings": fit.warnings(method),
        "derived": {
            name: {"estimate": value, "standard_error": errors[name]}
            for name, value in found.estimates().items()
            if name not in fit.outcome.params
        },
        "intervals": intervals(found, 0.95),
        "covariates": fit.problem.names,
        "z": [row.z for row in slopes],
        "p_values": [row.p_value for row in slopes],
        "model": fit.problem.model.describe(),
        "score": fit.outcome.score,
        "c": fit.outcome.c,
        "holdout": fit.problem.describe_holdout(),
        "log_likelihood": fit.log_likelihood(),
        "steps": fit.outcome.steps,
        "standard_error_method": found.method,
        "standard_error_reason": found.reason,
        "observed": fit.observed(),
        "scored": fit.outcome.scored,
        "leave_one_out": fit.leave_one_out().scores,
        "long_distances": check_to_json(fit.check),
        "notes": fit.notes(),
        **({"learned": learned.to_json(learning)} if learning else {}),
    }


def of_comparison(found: Sequence[comparison.Entrant]) -> dict[str, object]:
    """Each fit's estimates and scores, and what the fits share."""
    return {
        "fits": {
            one.name: {
                "params": one.fit.outcome.params,
                "objective": one.fit.outcome.objective,
                "converged": one.fit.outcome.converged,
                "warnings": one.fit.outcome.warnings,
                "refitted": one.is_refitted,
                "leave_one_out": one.scores,
                "seconds": one.seconds,
            }
            for one in found
        },
        "converged": all(one.fit.outcome.converged for one in found),
        "warnings": comparison.distinct_warnings(found),
        "covariates": found[0].fit.problem.names,
        "model": found[0].fit.problem.model.describe(),
        "holdout": comparison.shared_holdout(found),
        "notes": comparison.shared_notes(found),
    }
