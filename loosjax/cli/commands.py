"""What each command calls. Each returns whether its fits converged."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax

from loosjax.cli import documents, processes, tables
from loosjax.cli.outputs import check_outputs
from loosjax.data import demo as example
from loosjax.data import maps
from loosjax.data.files.writing import check_output
from loosjax.data.meaning import reference
from loosjax.errors import FitWarning, InputError
from loosjax.frontends.comparison import entrants
from loosjax.frontends.fitting import fit_formula
from loosjax.inference import Subsets
from loosjax.objectives import Blocks, Buffer, Nearest
from loosjax.results.prediction.areas import Areas
from loosjax.results.prediction.predict import Prediction, Query
from loosjax.results.report.text import paragraph
from loosjax.results.result import Result, fit_of
from loosjax.results.saved.record import read, write

_HOLDOUTS = {"blocks": Blocks, "buffer": Buffer, "nearest": Nearest}
_OWN = frozenset(
    "command files fit formula scores blocks buffer nearest subsets distributed output "
    "plot overwrite json quiet suspects standard_errors no_cache areas".split()
)
"""Flags that are handled here. Every other is a keyword of the function called."""


def demo(arguments: Namespace) -> bool:
    """Fit the data that the package ships."""
    check_outputs(arguments, [example.PATH])
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = fit_formula(
            example.FORMULA, example.PATH, interior=True, progress=not arguments.quiet
        )
    return _show(result, arguments, "auto", False, [example.DESCRIPTION])


def fit(arguments: Namespace) -> bool:
    """Fit files."""
    others = arguments.boundary, arguments.neighbours, arguments.barrier
    check_outputs(arguments, [*arguments.files, *others])
    distributed = arguments.distributed is not None
    if distributed:
        processes.join(None if arguments.distributed is True else arguments.distributed)
    speaks = not distributed or jax.process_index() == 0
    options = _fit_options(arguments, speaks and not arguments.quiet)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = fit_formula(
            arguments.formula, arguments.files, distributed=distributed, **options
        )
    # Every process has a share in these, so all work them out in the same order.
    fit_of(result).uncertainty(arguments.standard_errors)
    fit_of(result).leave_one_out()
    if not speaks:
        return result.converged
    return _show(result, arguments, arguments.standard_errors, arguments.suspects)


def compare(arguments: Namespace) -> bool:
    """Fit files by several scores."""
    options = _fit_options(arguments, False)
    found = []
    for one in entrants(arguments.formula, arguments.files, arguments.scores, options):
        _progress(arguments, f"Fitted by {one.name} in {one.seconds:.1f} s.")
        found.append(one)
    if arguments.json:
        documents.show(documents.of_comparison(found))
    else:
        print(tables.comparison(found), flush=True)
    return all(one.fit.outcome.converged for one in found)


def predict(arguments: Namespace) -> bool:
    """Predict from a saved fit."""
    areas = arguments.areas
    polygons = None if areas is True else areas
    if arguments.output is None and arguments.plot is None and areas is None:
        raise InputError("Say where the predictions go: -o OUT.csv or --plot MAP.png.")
    check_outputs(arguments, [arguments.fit, *arguments.files, polygons])
    if arguments.output is not None:
        check_output(arguments.output, overwrite=arguments.overwrite)
    saved = read(arguments.fit)
    reading = _keywords(arguments)
    asked = {name: reading.pop(name) for name in Query._fields if name in reading}
    query = Query(arguments.files or None, reading, **asked)
    unsuited = [name for name in ("grid", "threshold", "draws") if name in asked]
    if areas and unsuited:
        raise InputError(f"--{unsuited[0]} does not apply to --areas. Leave it out.")
    with warnings.catch_warnings(
        record=True, action="always", category=FitWarning
    ) as raised:
        found = saved.predict_areas(polygons, query) if areas else saved.predict(query)
    messages = [str(warning.message) for warning in raised] + list(found.warnings)
    if not saved.outcome.converged:
        messages.append(
            "The saved fit did not converge. Do not rely on its predictions."
        )
    if arguments.output and maps.is_map(arguments.output) and not _is_placed(found):
        messages.append(
            "The file has no reference system, so a GIS cannot place it. Give the fit "
            "one with --crs."
        )
    for note in found.notes:
        _progress(arguments, note)
    for message in messages:
        print(paragraph(message, "warning: "), file=sys.stderr)
    if arguments.plot is not None:
        from loosjax.results.plots.prediction_map import plot_prediction

        view = saved.calibration.view
        plot_prediction(found, view, query.level, arguments.plot, arguments.overwrite)
        _progress(arguments, f"Wrote {arguments.plot}.")
    if isinstance(found, Areas) and arguments.output is None:
        print(tables.areas(found.plain()), flush=True)
    if arguments.output is not None:
        found.write(arguments.output, arguments.overwrite)
        _progress(arguments, f"Wrote {arguments.output}.")
    return saved.outcome.converged


def _is_placed(found: Prediction | Areas) -> bool:
    """Whether the output's reference system is known."""
    layout = None if isinstance(found, Areas) else found.targets.layout
    own = getattr(layout, "space", found.places.space)
    return bool(reference.known(own))


def _keywords(arguments: Namespace) -> dict[str, Any]:
    return {k: v for k, v in vars(arguments).items() if v is not None and k not in _OWN}


def _fit_options(arguments: Namespace, progress: bool) -> dict[str, Any]:
    options: dict[str, Any] = _keywords(arguments) | {"progress": progress}
    for name in options.keys() & {"fixed", "bounds", "priors"}:
        options[name] = dict(options[name])
    for flag, holdout in _HOLDOUTS.items():
        if (size := getattr(arguments, flag)) is not None:
            options["holdout"] = holdout(size)
    if arguments.subsets is not None:
        options["optimizer"] = Subsets(arguments.subsets)
    return options


def _show(
    result: Result,
    arguments: Namespace,
    method: str,
    suspects: bool,
    preface: Sequence[str] = (),
) -> bool:
    listed = result.suspects() if suspects else None
    try:
        if arguments.json:
            extra = {} if listed is None else {"suspects": listed.to_dict("records")}
            documents.show(documents.of_fit(fit_of(result), method) | extra)
        else:
            extra = [] if listed is None else [tables.suspects(listed)]
            print(*preface, result.summary(method), *extra, sep="\n\n", flush=True)
    except OSError:  # a closed pipe or a full disk must not cost the fit
        _write(result, arguments, method)
        raise
    _write(result, arguments, method)
    return result.converged


def _write(result: Result, arguments: Namespace, method: str) -> None:
    if arguments.output is not None:
        write(arguments.output, fit_of(result), method, arguments.overwrite)
        _progress(arguments, f"Wrote {arguments.output}.")
    if arguments.plot is not None:
        result.plot(arguments.plot, overwrite=arguments.overwrite)
        _progress(arguments, f"Wrote {arguments.plot}.")


def _progress(arguments: Namespace, text: str) -> None:
    if not arguments.quiet:
        print(paragraph(text, ""), file=sys.stderr, flush=True)
