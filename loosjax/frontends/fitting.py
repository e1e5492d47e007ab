"""`fit` and `fit_formula`: from the user's arguments to a `Result`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import numpy as np

from loosjax.backend import Array, ArrayLike
from loosjax.building.choices import Choices, FilePath, Sources
from loosjax.building.problem import Problem
from loosjax.families import GAUSSIAN, check_family
from loosjax.fields import Custom, check_learn
from loosjax.frontends.anomalies import fit_anomalies
from loosjax.inference import (
    Bounds,
    Constraints,
    Devices,
    Names,
    OptimiserArgument,
    Placement,
    Plan,
    Review,
    Running,
    Solution,
    Stream,
    fit_and_check,
    fit_eagerly,
    learn_first,
)
from loosjax.models import Model
from loosjax.models.laplace.checks import priors_for_wild
from loosjax.objectives import (
    USUAL,
    Holdout,
    PriorsArgument,
    ScoreArgument,
    objective_for,
    objective_of,
    suited,
)
from loosjax.results.report.progress import Reporter
from loosjax.results.result import Result, warn
from loosjax.results.solved import SolvedFit, conclude

_AMONG_GAPS = (
    "Few values have all of their neighbours observed, so each is scored as a group of "
    "one, which integrates the gaps out."
)
_TAMED = (
    "By the likelihood alone an sd exceeded 5 on the link's scale, as happens with few "
    "events, and means would be far too large. So it was given a prior."
)


def fit(
    model: Model,
    y: ArrayLike,
    score: ScoreArgument = USUAL,
    optimizer: OptimiserArgument = "newton",
    *,
    holdout: Holdout | None = None,
    fixed: Names = (),
    bounds: Bounds | None = None,
    priors: PriorsArgument | None = None,
    c: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    device: Devices = None,
    chunk: int | None = None,
    distributed: bool = False,
    checkpoint: FilePath | None = None,
) -> Result:
    """Estimate the model's parameters by maximising the mean leave-one-out score.

    Args:
        model: Values given to it are where the fit starts. The rest start from y.
        y: (sites,) or (replicates, sites), with NaN where it is missing.
        score: A name from `loosjax.scores`, any function of (mean, sd, y),
            "likelihood" or "reml". A family that is not Gaussian takes the likelihood.
        optimizer: "newton", "bfgs", "lbfgs", an optax transformation, or `Subsets`.
        holdout: `Blocks`, `Groups`, `Buffer` or `Nearest`, to leave out more than one.
        fixed: Parameters to hold at the model's values, such as "range" or "beta[0]".
        bounds: Limits on the natural scale, such as {"range": (1, None)}.
        priors: Penalised-complexity priors. {"range": (5, 0.05), "sd": (2, 0.05)} gives
            a range under 5, and an sd over 2, a chance of 5% each.
        c: The cut-off of "rcrps", in the data's units. By default, four robust standard
            deviations of the leave-one-out residuals.
        max_steps: The most steps that the optimiser may take.
        progress: Whether to report steps on standard error. By default, only once a
            fit has taken ten seconds.
        device: "cpu", "gpu", "gpu:1" or a JAX device. Several share the data:
            "gpu:all", "gpu:0,1" or a list.
        chunk: Read y this many replicates at a time, at every step, and never hold all
            of it. y may then be a lazy xarray array of shape (replicates, *grid).
        distributed: Share the replicates among the processes of `jax.distributed`. All
            make the same call, and each reads only its own part of y.
        checkpoint: A file that is rewritten after each step. If it exists, the fit
            resumes from it.

    Whatever needs attention is in `result.warnings`, and is raised as a `FitWarning`.

    >>> import numpy as np
    >>> from loosjax import Direct, Lattice, Matern
    >>> walks = np.random.default_rng(0).normal(size=(20, 100)).cumsum(axis=1)
    >>> field = Matern(Lattice(range(100)), kappa=0.03, alpha=1)
    >>> result = fit(Direct(field), walks, fixed="kappa")
    >>> result.converged, round(result.params["tau"], 1)
    (True, 1.0)
    """
    objective = objective_for(model, score, c, holdout, priors)
    constraints = Constraints.of(model, fixed, bounds)
    if isinstance(field := model.term.field, Custom):
        model = model.with_field(field.learning(constraints.names))
    plan = Plan.of(model, objective, constraints, optimizer, max_steps)
    placement = Placement.of(device, chunk, distributed)
    lazy = Stream.of(y, model) if placement.is_lazy else None
    problem = Problem.of_arrays(model, lazy or y, holdout)
    return _result(_run(problem, plan, False, progress, placement, checkpoint))


def fit_formula(
    formula: str,
    data: Sources,
    score: ScoreArgument = USUAL,
    optimizer: OptimiserArgument = "newton",
    *,
    model: str | None = None,
    family: str | None = None,
    alpha: float | None = None,
    nu: float | None = None,
    estimate_nu: bool = False,
    anisotropic: bool = False,
    learn: str | Sequence[str] | None = None,
    barrier: object = None,
    anomalies: bool = False,
    type_g: bool = False,
    sphere: bool = False,
    two_scales: bool = False,
    long_range: bool | Literal["auto"] = "auto",
    time: str | None = None,
    neighbours: object = None,
    form: str | None = None,
    interior: bool = False,
    max_edge: ArrayLike | None = None,
    extension: ArrayLike | None = None,
    cutoff: float | None = None,
    min_angle: float | None = None,
    boundary: ArrayLike | FilePath | None = None,
    holdout: Holdout | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    priors: PriorsArgument | None = None,
    c: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    device: Devices = None,
    chunk: int | None = None,
    distributed: bool = False,
    checkpoint: FilePath | None = None,
    crs: object = None,
    coords: str | Sequence[str] | None = None,
    replicate: str | None = None,
    select: Mapping[str, object] | str | Sequence[str] | None = None,
    grid: bool | None = None,
    wide: bool | str | Sequence[str] | None = None,
    id: str | None = None,
    noise_sd: str | None = None,
    weights: str | None = None,
    group: str | None = None,
    on: str | Sequence[str] | None = None,
    **file_format: object,
) -> Result:
    """Fit a spatial model to a grid or a table, with covariates named in a formula.

    Args:
        formula: Such as "t2m ~ I(z / 9806.65) + lsm". It has an intercept unless it
            says "- 1". It may also hold offset(log(effort)), a random intercept
            (1 | vessel), a smooth s(depth), and a slope in space, varying(depth).
        data: A path, a data frame or an xarray object, or a list of them in which
            further grids give covariates.
        model: "direct" for a grid without noise, "latent" for noisy values of a Markov
            field, or "dense" for a full covariance. By default a grid is direct and
            points are latent, on a mesh; but beyond 10,000 points each is predicted
            from its nearest. "none" has no field.
        family: As in `Latent`, such as "poisson" or "tweedie".
        alpha: The order of a Markov field: 2 by default, whole or between 1 and 2.
        nu: The smoothness, in place of alpha. It chooses a dense covariance; or a
            `FractionalMatern`, with model="latent" or any option of a Markov field.
        estimate_nu: Whether to estimate it, starting from `nu`.
        anisotropic: Whether the range depends on the direction.
        learn: What changes from place to place: any of "spread", "direction" and
            "range". Each is learned as far as held-out data bears it out.
        barrier: Polygons or lines that correlation does not cross, such as the land in
            a survey at sea: a file, a GeoDataFrame, or as in `Matern`.
        anomalies: Whether each site has its own mean over the replicates.
        type_g: Whether a grid's field has heavy tails and skew, as in `TypeG`.
        sphere: Whether distances are on the globe, in kilometres.
        two_scales: Whether to add a long-range field, on a coarser domain.
        long_range: Whether to refit what a score cannot see: a second, long range from
            the variogram, and the coefficients of slowly varying covariates from means
            over blocks. "auto" does if the fit fails its check at long distances,
            unless the score is the likelihood. False only warns of a failure.
        time: How the replicates are linked: "ar1", "diffusion", or "shared" for a
            pattern that all have. By default they are independent.
        neighbours: For a `CAR` on the areas in column `id`: a GAL file, an edge list (a
            CSV file or a data frame), a `Graph`, a libpysal object or a matrix. One
            without IDs of its own is in the table's order. Polygons give their own.
        form: As in `CAR`.
        interior: Whether to score only a grid's nodes that its edge does not affect.
        max_edge, extension, cutoff, min_angle, boundary: As in `Mesh.from_points`. The
            boundary may also be a table or a file with the data's coordinates. If it
            holds polygons, they mask maps, and the mesh covers them.
        fixed: Values at which to hold parameters, such as {"range": 5, "noise_sd": 1}.
        crs: The reference system of coordinates that state none, such as "EPSG:32633".
            Points that are in another, such as longitude and latitude, are taken to it.
        coords: The coordinates, eastward first, if their names are not the usual ones.
        replicate: The column of a long table that tells its replicates apart.
        select: Such as {"month": 7, "year": "1940:2023"} or ["lat=-34:-22"].
        grid: True reads a table as a lattice with gaps, as a large one is by default.
            False reads a grid as points.
        wide: The columns of a wide table, as "first:last", a pattern or a list.
        id: The column that names each row's area.
        noise_sd: The variable that holds known standard deviations of the noise.
        weights: The variable that holds the weights, or a binomial's trials.
        group: The variable whose labels are left out a group at a time.
        on: The column that joins a table of readings to a list of stations, or "A=B"
            if its names differ. It is found from the values if left out.
        file_format: `decimal`, `delimiter`, `encoding`, `header_row`, `sheet`,
            `date_order` and `missing`. They are found from the file if left out.

    The other arguments are those of `fit`.
    """
    from loosjax.building.build import build_problem  # pandas is slow to import
    from loosjax.data.request import require_known

    require_known(fit_formula, file_format)
    mesh = {
        "max_edge": max_edge,
        "extension": extension,
        "cutoff": cutoff,
        "min_angle": min_angle,
        "boundary": boundary,
    }
    reading = {
        "crs": crs,
        "coords": coords,
        "replicate": replicate,
        "select": select,
        "id": id,
        "grid": grid,
        "wide": wide,
        "noise_sd": noise_sd,
        "weights": weights,
        "group": group,
        "on": on,
    }
    placement = Placement.of(device, chunk, distributed)
    family = check_family(family)
    score = suited(score, family == GAUSSIAN)
    choices = Choices(
        model=model,
        family=family,
        alpha=alpha,
        nu=nu,
        interior=interior,
        fixed=fixed or {},
        mesh={name: value for name, value in mesh.items() if value is not None},
        holdout=holdout,
        estimate_nu=estimate_nu,
        anisotropic=anisotropic,
        learn=check_learn(learn) or None,
        barrier=barrier,
        anomalies=anomalies,
        type_g=type_g,
        sphere=sphere,
        two_scales=two_scales,
        time=time,
        neighbours=neighbours,
        form=form,
        placement=placement,
        bounded=bool(bounds or priors),
        leaves_out=objective_of(score, c).leaves_out,
    )
    problem = build_problem(formula, data, choices, reading | file_format)
    # A noise_sd of zero is no parameter at all, so there is nothing to hold.
    names = [
        k
        for k in choices.fixed
        if k != "noise_sd" or k in problem.model.family.parameters()
    ]

    def fit_values(
        problem: Problem, held: list[str], priors: PriorsArgument | None = priors
    ) -> SolvedFit:
        plan = Plan.of(
            problem.model,
            objective_for(problem.model, score, c, problem.holdout, priors),
            Constraints.of(problem.model, names + held, bounds),
            optimizer,
            max_steps,
        )
        return _run(problem, plan, long_range, progress, placement, checkpoint)

    # A holdout that the model needs in order to be quick stays for the means.
    needed = None if holdout or group else problem.holdout

    def fit_means(problem: Problem, held: list[str]) -> SolvedFit:
        plan = Plan.of(
            problem.model,
            objective_of(score, None, needed),
            Constraints.of(problem.model, held),
            "newton",
            None,
        )
        return _run(problem, plan, "auto", False, Placement(), None)

    if problem.of_means is not None:
        return _result(fit_anomalies(problem, (fit_values, fit_means), placement))
    found = fit_values(problem, [])
    is_told = priors or bounds or fixed or checkpoint
    if not is_told and (tamed := priors_for_wild(found.problem.model)):
        problem = dataclasses.replace(problem, notes=(*problem.notes, _TAMED))
        found = fit_values(problem, [], tamed)
    return _result(found)


def _result(fit: SolvedFit) -> Result:
    result = Result(fit)
    warn(result.warnings, depth=2)
    return result


def _run(
    problem: Problem,
    plan: Plan,
    long_range: bool | Literal["auto"],
    progress: bool | None,
    placement: Placement,
    checkpoint: FilePath | None,
) -> SolvedFit:
    if placement.distributed and jax.process_index():
        progress = False  # process 0 reports for all
    if (holdout := plan.objective.holdout) is not None:
        model, notes = holdout.suited(problem.model)
        problem = dataclasses.replace(
            problem, model=model, notes=(*problem.notes, *notes)
        )
    if (priors := plan.objective.priors) is not None:
        said = f"The estimates are the mode under the priors {priors.text}."
        problem = dataclasses.replace(problem, notes=(*problem.notes, said))
        long_range = long_range is True  # the priors speak for the long distances
    reporter = Reporter(progress)
    model, y = _without_offset(problem.model, problem.y)

    def solve(model: Model, plan: Plan, review: Review | None) -> Solution:
        path = checkpoint
        if path is not None and plan.supplied is not None:
            path = f"{os.fspath(path)}.long"
        running = Running(placement, reporter, path)
        return fit_eagerly(model, y, plan, problem.names, running, review)

    def solve_first(model: Model, plan: Plan) -> Solution:
        running = Running(placement, reporter)
        return fit_eagerly(model, y, plan, problem.names, running)

    model, plan = plan.untangled(model)
    model, learning, needed = learn_first(
        model, y, plan, solve_first, placement, reporter.learning
    )
    problem = dataclasses.replace(problem, learning=learning)
    if needed is not None:
        notes = (*problem.notes, _AMONG_GAPS)
        problem = dataclasses.replace(problem, holdout=needed, notes=notes)
        objective = dataclasses.replace(plan.objective, holdout=needed)
        plan = dataclasses.replace(plan, objective=objective)
    ending = fit_and_check(model, y, plan, solve, long_range, placement)
    with placement.active():
        return conclude(problem.with_all_read(), ending, placement)


def _without_offset(model: Model, y: Array | Stream) -> tuple[Model, Array | Stream]:
    """With Gaussian noise, an offset can be taken off the data once and for all."""
    if (offset := model.offset) is None or not model.family.is_gaussian:
        return model, y
    whole = np.broadcast_to(offset, y.shape)
    if isinstance(y, Stream):
        read = y.read
        return model.with_offset(None), Stream(
            y.shape, lambda a, b: read(a, b) - whole[a:b]
        )
    return model.with_offset(None), y - whole
