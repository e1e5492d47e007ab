"""The commands and their flags. A flag's destination is the keyword that it sets."""

from argparse import ArgumentParser, BooleanOptionalAction, _ArgumentGroup
from typing import Any

from loosjax import __version__
from loosjax.cli import values


def parser() -> ArgumentParser:
    """The parser of `loosjax`. Flags cannot be shortened, so new ones break nothing."""
    top = ArgumentParser(
        prog="loosjax",
        description="Fit spatial Gaussian models by maximising a leave-one-out score.",
        epilog="Exit codes: 0 converged, 1 not converged, 2 bad input, 3 process lost.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"loosjax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            usage=f"loosjax {name} {usage}[options]",
            help=purpose,
            description=purpose,
            allow_abbrev=False,
        )

    _output(
        command("demo", "", "Fit a small real data set that comes with loosjax."),
        "the fit",
    )

    fit = command(
        "fit",
        "FILE... --formula F ",
        "Fit a spatial model to a grid or a table, and print its summary.",
    )
    add = _fitting(fit).add_argument
    add(
        "--score",
        help="root (default), log, crps, scrps, rcrps, hyvarinen, likelihood "
        "(the default with --family) or reml",
    )
    add(
        "--standard-errors",
        choices=["auto", "replicates", "local", "simulation", "fisher"],
        default="auto",
        metavar="METHOD",
        help="auto (default), replicates, local, simulation or fisher",
    )
    add("--checkpoint", metavar="FILE", help="save each step here, and resume from it")
    add(
        "--distributed",
        nargs="?",
        const=True,
        type=values.member,
        metavar="HOST:PORT,COUNT,INDEX",
        help="share the replicates among processes; under Slurm, give no value",
    )
    _output(fit, "the fit").add_argument(
        "--suspects", action="store_true", help="list the likeliest outliers"
    )

    _predict(
        command(
            "predict",
            "FIT [NEW_FILE...] -o OUT ",
            "Predict from a saved fit, with standard deviations and intervals.",
        )
    )

    compare = command(
        "compare",
        "FILE... --formula F ",
        "Fit by the likelihood and by each score, and print one table.",
    )
    _fitting(compare).add_argument(
        "--scores", type=values.names, metavar="A,B", help="the scores (default all)"
    )
    _output(compare, None)
    return top


def _fitting(command: ArgumentParser) -> _ArgumentGroup:
    """Add the flags that `fit` and `compare` share; return the estimation group."""
    command.add_argument(
        "files", nargs="+", metavar="FILE", help="the data, and grids of covariates"
    )
    command.add_argument(
        "--formula", required=True, metavar="F", help='such as "t2m ~ z + lsm"'
    )
    add = _data(command).add_argument
    add("--replicate", metavar="NAME", help="the column that tells replicates apart")
    add(
        "--wide",
        nargs="?",
        const=True,
        metavar="COLUMNS",
        help="a column for each replicate: FIRST:LAST, a pattern or a list",
    )
    add(
        "--grid",
        action=BooleanOptionalAction,
        help="read a table as a lattice with gaps, or a lattice as points",
    )
    add("--noise-sd", metavar="NAME", help="the column of known noise sds")
    add("--weights", metavar="NAME", help="the column of weights, or of trials")
    _format(command)
    _model(command)
    return _estimation(command)


def _data(command: ArgumentParser) -> _ArgumentGroup:
    group = command.add_argument_group("data")
    add = group.add_argument
    add("--coords", metavar="X,Y", help="the coordinates, if their names are unusual")
    add("--crs", metavar="CODE", help="the reference system, such as EPSG:32633")
    add(
        "--select",
        action="append",
        metavar="NAME=VALUES",
        help="such as month=7, year=1940:2023 or lat=-34:-22; may be repeated",
    )
    add("--id", metavar="NAME", help="the column that names each row's area")
    add("--on", metavar="NAME", help="the key that joins two tables: NAME or A=B")
    return group


def _format(command: ArgumentParser) -> None:
    add = command.add_argument_group("file format (found if not given)").add_argument
    add("--missing", action="append", metavar="VALUE", help="as in --missing=-9999")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark, a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header-row", type=int, metavar="N", help="the header's line, from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or an R object")
    add("--date-order", choices=["dmy", "mdy"], help="whether day or month is first")


def _model(command: ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add(
        "--model",
        help="direct (no noise; the default for grids), latent (with noise; the "
        "default for points), dense (a full covariance) or none (no field)",
    )
    add(
        "--family",
        help="gaussian (default), student, poisson, negative_binomial, binomial, "
        "gamma, tweedie, delta_gamma or delta_lognormal",
    )
    add("--alpha", type=float, help="the order of a Markov field (default 2)")
    add("--nu", type=float, help="the smoothness of a dense or a latent model")
    add("--estimate-nu", action="store_true", help="estimate it, starting from --nu")
    add(
        "--anisotropic",
        action="store_true",
        help="let the range depend on the direction",
    )
    add(
        "--learn",
        metavar="WHAT",
        help="learn what changes from place to place: any of spread,direction,range",
    )
    add(
        "--barrier",
        metavar="FILE",
        help="polygons or lines that correlation does not cross",
    )
    add("--anomalies", action="store_true", help="give each site its own mean")
    add("--type-g", action="store_true", help="give a grid heavy tails and skew")
    add("--sphere", action="store_true", help="distances on the globe, in kilometres")
    add(
        "--two-scales",
        action="store_true",
        help="add a long-range field on a coarser domain",
    )
    add(
        "--long-range",
        action=BooleanOptionalAction,
        help="refit the long distances (default: if the fit fails their check)",
    )
    add("--time", metavar="KIND", help="link the replicates: ar1, diffusion or shared")
    add("--neighbours", metavar="FILE", help="a GAL file or edge list, for a CAR field")
    add("--form", help="of the CAR field: plain (default), weighted or leroux")
    add(
        "--interior",
        action="store_true",
        help="score only a grid's nodes that its edge does not affect",
    )
    add(
        "--fix",
        dest="fixed",
        type=values.named_number,
        action="append",
        metavar="NAME=VALUE",
        help="hold a parameter, such as range=5 or noise_sd=0.1",
    )
    add(
        "--bound",
        dest="bounds",
        type=values.named_interval,
        action="append",
        metavar="NAME=LOW:HIGH",
        help="bound a parameter, such as range=1:20 or range=:20",
    )
    add(
        "--prior",
        dest="priors",
        type=values.named_pair,
        action="append",
        metavar="NAME=VALUE,CHANCE",
        help="range=5,0.05 is P(range < 5) = 0.05, and sd=2,0.05 is P(sd > 2) = 0.05",
    )
    add = command.add_argument_group("mesh (in the coordinates' units)").add_argument
    pair: dict[str, Any] = {"type": values.lengths, "metavar": "INNER[,OUTER]"}
    add("--max-edge", **pair, help="the longest edge near the points, and beyond")
    add("--extension", **pair, help="how far the mesh reaches past the points")
    add("--cutoff", type=float, metavar="LENGTH", help="nearer points share a node")
    add("--min-angle", type=float, metavar="DEGREES", help="at most 30 (default 21)")
    add("--boundary", metavar="FILE", help="polygons that mask maps, or corners")


def _estimation(command: ArgumentParser) -> _ArgumentGroup:
    group = command.add_argument_group("estimation")
    add = group.add_mutually_exclusive_group().add_argument
    add("--blocks", type=int, metavar="SIZE", help="leave out blocks of SIZE sites")
    add("--group", metavar="COLUMN", help="leave out each group in this column")
    add("--buffer", type=float, metavar="RADIUS", help="leave out all sites this near")
    add("--nearest", type=int, metavar="N", help="dense: predict from the N nearest")
    add = group.add_argument
    add("--c", type=float, help="the cut-off of rcrps, in the data's units")
    either = group.add_mutually_exclusive_group().add_argument
    either("--optimizer", help="newton (default), bfgs or lbfgs")
    either("--subsets", type=int, metavar="N", help="step on N random sites at a time")
    add("--max-steps", type=float, metavar="N", help="the optimiser's limit, or inf")
    add("--device", help="cpu, gpu, gpu:1, or several: gpu:0,1 or gpu:all")
    add("--chunk", type=int, metavar="N", help="stream N replicates at a time")
    return group


def _predict(command: ArgumentParser) -> None:
    add = command.add_argument
    add("fit", metavar="FIT", help="a file from loosjax fit -o")
    add(
        "files",
        nargs="*",
        metavar="NEW_FILE",
        help="places and their covariates; by default, the data that were fitted",
    )
    add = command.add_argument_group("prediction").add_argument
    add("--grid", type=int, metavar="N", help="a grid over the sites, N cells across")
    add(
        "--areas",
        nargs="?",
        const=True,
        metavar="FILE",
        help="means and totals over these polygons, or over the whole grid",
    )
    add(
        "--threshold",
        type=float,
        metavar="VALUE",
        help="add the chance of exceeding it",
    )
    add("--draws", type=int, metavar="N", help="add N joint conditional draws")
    add("--seed", type=int, help="of the draws (default 0)")
    add("--replicate", metavar="LABEL", help="only this replicate, such as 2003")
    add("--level", type=float, default=0.95, help="of the interval (default 0.95)")
    add(
        "--calibrate",
        action=BooleanOptionalAction,
        help="size intervals by the errors of hidden values (default: if needed)",
    )
    add("--noise", type=float, metavar="SD", help="the noise sd of new observations")
    add(
        "--no-noise",
        dest="noise",
        action="store_const",
        const=False,
        help="predict the field, not a noisy observation of it",
    )
    add(
        "--beta-uncertainty",
        action="store_true",
        help="include the uncertainty of the coefficients",
    )
    _data(command)
    _format(command)
    _output(command, "the predictions")


def _output(command: ArgumentParser, product: str | None) -> _ArgumentGroup:
    group = command.add_argument_group("output")
    add = group.add_argument
    if product == "the predictions":
        add(
            "-o",
            "--output",
            metavar="OUT",
            help="as .csv, .tsv, .xlsx, .parquet, .nc, .tif, .gpkg or .geojson",
        )
    else:
        add("--json", action="store_true", help="print one JSON object, not text")
    if product == "the fit":
        add("-o", "--output", metavar="FIT", help="save the fit, for loosjax predict")
    if product:
        add("--plot", metavar="FILE", help=f"draw {product} as .png, .pdf or .svg")
        add("--overwrite", action="store_true", help="replace files that exist")
    add("--quiet", action="store_true", help="show no progress on standard error")
    add("--no-cache", action="store_true", help="neither keep nor reuse compiled code")
    return group
