"""From the text after a flag to its value."""

from argparse import ArgumentTypeError
from typing import NamedTuple


class Member(NamedTuple):
    """One process of a distributed fit."""

    address: str
    processes: int
    number: int


def member(text: str) -> Member:
    """Such as node1:7000,4,0."""
    address, *numbers = (part.strip() for part in text.split(","))
    host, _, port = address.rpartition(":")
    if host and len(numbers) == 2 and all(map(str.isdecimal, (port, *numbers))):
        count, index = map(int, numbers)
        if index < count and 0 < int(port) < 2**16:
            return Member(address, count, index)
    raise ArgumentTypeError(
        f"write {text!r} like node1:7000,4,0: the address of process 0, the number of "
        "processes, and the index of this one, counted from 0"
    )


def named_number(text: str) -> tuple[str, float]:
    """Such as range=5."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} like range=5") from None


def named_interval(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """Such as range=1:20, where either end may be left out."""
    name, _, sides = text.partition("=")
    try:
        low, high = (float(side) if side.strip() else None for side in sides.split(":"))
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} like range=1:20") from None
    return name.strip(), (low, high)


def named_pair(text: str) -> tuple[str, tuple[float, float]]:
    """Such as range=5,0.05."""
    name, _, both = text.partition("=")
    try:
        first, second = map(float, both.split(","))
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} like range=5,0.05") from None
    return name.strip(), (first, second)


def lengths(text: str) -> float | tuple[float, ...]:
    """One number, or several with commas between them."""
    try:
        found = tuple(map(float, text.split(",")))
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} like 0.5 or 0.5,2") from None
    return found[0] if len(found) == 1 else found


def names(text: str) -> list[str]:
    """Words with commas between them."""
    return [name.strip() for name in text.split(",")]
