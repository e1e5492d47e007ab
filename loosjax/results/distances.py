"""What is said of a fit's long distances."""

from loosjax.inference import Check, Variogram, Verdict

_SWITCH = "long_range=True (--long-range)"
_HOPELESS = 20
"""Two ranges seldom match a variogram exactly, but come within this factor."""
_FROM_VARIOGRAM = {
    "kappa": ("kappa", "range"),
    "long_kappa": ("long_kappa", "long_range"),
    "short.kappa": ("short.kappa", "short.range"),
    "long.kappa": ("long.kappa", "long.range", "long.tau", "long.sd"),
}


def source(check: Check, label: str) -> str:
    """Where a quantity came from, if not from the score."""
    if any(label in _FROM_VARIOGRAM.get(name, ()) for name in check.refitted):
        return "from the variogram"
    return "from block means" if label in check.refitted else ""


def line(check: Check) -> str:
    """What the summary says of the check."""
    if (variogram := check.variogram) is None:
        return "Not checked: no variogram can be formed for these sites and this field."
    if check.refitted and check.failed:
        fault = _fault(check.verdict, check.before or variogram.worst())
        return f"Refitted. By the score alone, {fault}. {_state(variogram)}"
    if check.refitted:
        return f"Refitted, as asked. {_state(variogram)}"
    if check.failed:
        return f"FAILED: {_fault(check.verdict, variogram.worst())}."
    if check.verdict is Verdict.LOOSE:
        return (
            f"Passed loosely: the model's variogram is {_ratio(*variogram.worst())}, "
            "but the score also accepts a range that matches. To take the range from "
            f"the variogram, use a formula with {_SWITCH}."
        )
    return f"Passed. {_state(variogram)}"


def warnings(check: Check, can_widen: bool) -> list[str]:
    """The warning for a failure that was not put right, if there is one.

    `can_widen` says whether `long_range=True` would put it right.
    """
    variogram = check.variogram
    if variogram is None or not check.failed:
        return []
    is_widened = "long_kappa" in check.refitted
    if is_widened and 1 / _HOPELESS < variogram.worst()[1] < _HOPELESS:
        return []
    if check.refitted and variogram.agrees:
        return []
    if "kappa" in check.refitted and not is_widened:
        return [
            "A Type G field has one range, which does not suit all distances here: "
            f"{_fault(Verdict.DIFFERS, variogram.worst())}. To fill wide gaps, leave "
            "out type_g (--type-g), since the Gaussian field can take two ranges."
        ]
    cause = _fault(
        Verdict.DIFFERS if check.refitted else check.verdict, variogram.worst()
    )
    doubted = "the range, the sd or values far from the data"
    if not check.refitted:
        doubted = f"the slopes of covariates that vary slowly, {doubted}"
    remedy = "Add covariates for the trend, or choose or fix less of the field."
    if is_widened:
        remedy = (
            "Add covariates for the trend; or if a grid's values have noise, say "
            "model='latent' (--model latent)."
        )
    elif can_widen:
        remedy = f"To refit the long distances, use a formula with {_SWITCH}."
    return [
        f"The fit is wrong at long distances: {cause}. Do not rely on {doubted}. "
        f"{remedy}"
    ]


def about_sd(sd: float, spread: float) -> str:
    """The note for a field with two ranges whose sd is far from the data's spread."""
    cause = "the long range exceeds the map, so sd speaks of a far larger region"
    if sd < spread:
        cause = "even two ranges fall short of it. Covariates for a trend may help"
    return (
        f"Do not read sd as the data's spread about the mean, which is {spread:.3g}: "
        f"{cause}."
    )


def _fault(verdict: Verdict, worst: tuple[float, float]) -> str:
    if verdict is Verdict.STRAYS:
        return "the slopes fit the map far worse than least squares does"
    if verdict is Verdict.ENDLESS:
        return "the range runs off without end"
    return f"the model's variogram is {_ratio(*worst)}"


def _state(variogram: Variogram) -> str:
    if variogram.agrees:
        return (
            "The data's variogram agrees with the model's up to a distance of "
            f"{_rounded(variogram.distance[-1], 3)}."
        )
    return f"Now, at worst, the variogram is {_ratio(*variogram.worst())}."


def _ratio(distance: float, ratio: float) -> str:
    where = f"at a distance of {_rounded(distance, 3)}"
    return f"{_rounded(ratio, 2)} times the data's {where}"


def _rounded(value: float, digits: int) -> str:
    return format(float(format(value, f".{digits}g")), ",.10g")
