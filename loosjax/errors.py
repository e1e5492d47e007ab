"""The exception and the warning that loosjax raises, and the notes that it does not."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple


class InputError(ValueError):
    """Input that cannot be used. The message gives the cause and the remedy."""


class NoLikelihood(InputError):
    """The model has no likelihood for this data, though it has leave-one-out scores."""


class NothingScored(InputError):
    """Data, or a piece of it, in which no observation can be scored."""


class BadPoint(InputError):
    """An error that names a point as "row `index`" of the array that held it."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index

    def at(self, place: str) -> InputError:
        """The same error, with the point's place in the user's own input."""
        return InputError(str(self).replace(f"row {self.index}", place, 1))


class FitWarning(UserWarning):
    """A fit that needs the user's attention. The same text is in `result.warnings`."""


class Advice(NamedTuple):
    """Warnings are for what the user must act on. Notes are for the rest."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, as a list in prose."""
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest spelling."""
    names = [str(option) for option in valid]
    folded = {option.casefold(): option for option in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(
        f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names) or '(none)'}."
    )
