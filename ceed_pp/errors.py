"""How bad input is reported: every fault at once, each with its place and its remedy."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

MOST_FAULTS_SHOWN, MOST_REPEATS_SHOWN = 50, 3


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input. `table` is a net's table, a file, or "options"."""

    table: str
    row: object
    column: str | None
    problem: str
    remedy: str

    def __str__(self) -> str:
        place = [self.table]
        if self.row is not None:
            place.append(f"row {self.row}")
        if self.column is not None:
            place.append(f"column {self.column}")
        return f"{', '.join(place)}: {self.problem}. {self.remedy}."


class InputError(ValueError):
    """The input cannot be used. `faults` holds everything that was found wrong."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        faults = _without_repeats(self.faults)
        if len(faults) == 1:
            return str(faults[0])
        lines = [f"{len(faults)} faults in the input:"]
        lines += [f"- {fault}" for fault in faults[:MOST_FAULTS_SHOWN]]
        if len(faults) > MOST_FAULTS_SHOWN:
            lines.append(f"- and {len(faults) - MOST_FAULTS_SHOWN} more, in the error's `faults`")
        return "\n".join(lines)


def _without_repeats(faults: Iterable[Fault]) -> list[Fault]:
    """Faults that differ only in their row and their numbers become one, which lists the rows."""
    alike: dict[object, list[Fault]] = {}
    for fault in faults:
        words = re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "", fault.problem + fault.remedy)
        kind = fault if fault.row is None else (fault.table, fault.column, words)
        alike.setdefault(kind, []).append(fault)
    shown = []
    for first, *others in alike.values():
        if len(others) < MOST_REPEATS_SHOWN:
            shown += [first, *others]
        else:
            rows = some_of((fault.row for fault in others), 7)
            remedy = f"{first.remedy}. Likewise in {len(others)} more rows: {rows}"
            shown.append(replace(first, remedy=remedy))
    return shown


class InputWarning(UserWarning):
    """The input can be used, but part of it has no effect or may not mean what was intended."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best that had been found. Unless it is caught, it ends all work as usual."""

    def __init__(self, so_far: Any) -> None:
        super().__init__()
        self.so_far = so_far


class Faults(list[Fault]):
    """Collects faults, so that one error can report them all."""

    def add(self, table: str, row: object, column: str | None, problem: str, remedy: str) -> None:
        self.append(Fault(table, row, column, problem, remedy))

    def add_rows(
        self, table: str, rows: Iterable[object], column: str | None, problem: str, remedy: str
    ) -> None:
        for row in rows:
            self.add(table, row, column, problem, remedy)

    def add_option(self, name: str, problem: str, remedy: str) -> None:
        self.append(option_fault(name, problem, remedy))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Takes the faults of an InputError, and carries on."""
        try:
            yield
        except InputError as error:
            self.extend(error.faults)

    def as_error(self) -> InputError:
        return InputError(*dict.fromkeys(self))

    def raise_any(self) -> None:
        if self:
            raise self.as_error()


def option_fault(name: str, problem: str, remedy: str) -> Fault:
    return Fault(f"option {name}", None, None, problem, remedy)


def option_error(name: str, problem: str, remedy: str) -> InputError:
    return InputError(option_fault(name, problem, remedy))


def error_in(place: str | Path, problem: str, remedy: str, row: object = None) -> InputError:
    """`place` is a file, or a name such as "net"."""
    return InputError(Fault(str(place), row, None, problem, remedy))


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def warn_of_interruption() -> None:
    """A program that goes on after Ctrl-C must not take the result for a finished one."""
    warn("Ctrl-C ended the search, so the result is only the best that was found so far")


def some_of(things: Iterable[object], most: int = 6) -> str:
    """A list for a message, cut short if it is long."""
    names = [str(thing) for thing in things]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
