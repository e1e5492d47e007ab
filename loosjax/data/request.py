"""What the user asked to have read."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from loosjax.data.formulas import Design
from loosjax.data.remarks import Remarks, option
from loosjax.data.selection import Choice
from loosjax.errors import InputError, unknown

_SPELT_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclasses.dataclass(frozen=True)
class Format:
    """How a file is written. What is left out is worked out from the file."""

    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    """The line that holds the columns' names, counted from 1."""
    sheet: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    """More spellings of "missing", such as -9999."""

    @staticmethod
    def of(**keywords: object) -> "Format":
        """A checked format from the user's keywords. None means "not given"."""
        fields = [field.name for field in dataclasses.fields(Format)]
        for name in keywords.keys() - fields:
            raise unknown("option", name, fields)
        given: dict[str, Any] = {
            name: value for name, value in keywords.items() if value is not None
        }
        missing: Any = given.pop("missing", ())
        if isinstance(missing, np.ndarray):
            missing = missing.ravel()
        if isinstance(missing, str) or not np.iterable(missing):
            missing = [missing]
        codes = list(missing)
        nested = any(np.iterable(c) and not isinstance(c, str) for c in codes)
        if nested or isinstance(missing, bytes | dict) or any(map(callable, codes)):
            raise InputError(
                f"{option('missing')} is a number, a word or a list of them, not "
                f"{missing!r}."
            )
        checked = {name: Format._checked(name, value) for name, value in given.items()}
        return Format(**checked, missing=tuple(str(code).strip() for code in codes))

    @staticmethod
    def _checked(name: str, value: object) -> Any:
        """One option's value, as the readers expect it."""
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        match name, value:
            case "decimal", str("." | ","):
                return value
            case "date_order", str("dmy" | "mdy"):
                return value
            case "header_row", int() | np.integer() as row if whole and row > 0:
                return int(row)
            case "delimiter", str(text):
                mark = _SPELT_DELIMITERS.get(text, text)
                if len(mark) == 1 and mark not in '"\r\n\0':
                    return mark
            case "encoding", str(text) if text.isprintable():
                return text
            case "sheet", str() | int() | np.integer():  # a sheet may be called 2024
                return str(value)
        expected = {
            "decimal": "'.' or ','",
            "date_order": "dmy or mdy",
            "header_row": "1 or more",
            "delimiter": "one character, tab or space",
            "encoding": "a name such as utf-8 or cp1252",
            "sheet": "the name of a sheet",
        }
        raise InputError(f"{option(name)} is {expected[name]}, not {value!r}.")

    def blank_missing(self, values: np.ndarray) -> np.ndarray:
        """The values, with NaN in place of each number that `missing` names."""
        for text in self.missing:
            try:
                code = float(text.replace(",", "."))
            except ValueError:
                continue
            if (coded := np.isclose(values, code, rtol=1e-7, atol=0)).any():
                values = np.where(coded, np.nan, values)
        return values


@dataclasses.dataclass(frozen=True)
class Request:
    """One call of `read`: its arguments, which are described there, and its remarks."""

    variables: tuple[str, ...] = ()
    """The names that the formula, or the fit, needs from the data."""
    responses: tuple[str, ...] = ()
    """Those of them that are on the formula's left. New data have none."""
    design: Design | None = None
    on: tuple[str, ...] = ()
    coords: tuple[str, ...] = ()
    replicate: str | None = None
    select: tuple[Choice, ...] = ()
    grid: bool | None = None
    wide: bool | str | Sequence[str] | None = None
    id: str | None = None
    noise_sd: str | None = None
    weights: str | None = None
    group: str | None = None
    format: Format = Format()
    linked: bool = False
    spherical: bool = False
    as_points: bool = False
    is_placeless: bool = False
    crs: str = ""
    """As WKT."""
    remarks: Remarks = dataclasses.field(default_factory=Remarks)

    @property
    def precision(self) -> str | None:
        """The variable that says how precise each value is: a noise sd or a weight."""
        return self.noise_sd or self.weights

    @property
    def about_precision(self) -> str:
        """That variable, as a message starts."""
        return f"The {'noise sd' if self.noise_sd else 'weight'} {self.precision!r}"

    @property
    def names(self) -> tuple[str, ...]:
        """Every name that is expected in the data: the variables, then the options'."""
        single = (self.replicate, self.id, self.precision, self.group)
        chosen = (choice.name for choice in self.select)
        return (*self.variables, *self.coords, *filter(None, single), *chosen)


def require_known(
    function: Callable[..., object], keywords: Iterable[str], *others: str
) -> None:
    """Refuse a keyword that is neither the function's, nor a file option or other."""
    own = inspect.signature(function).parameters.values()
    valid = [p.name for p in own if p.default is not p.empty]
    valid += [*others, *(field.name for field in dataclasses.fields(Format))]
    for name in keywords:
        if name not in valid:
            raise unknown("keyword", name, valid)
