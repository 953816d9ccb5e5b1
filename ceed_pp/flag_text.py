"""Reads the lists that the command's flags take as text. It imports nothing heavy."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from ceed_pp.common.outage_sets import ALL
from ceed_pp.objectives import as_weights


def listed(kind: Callable[[str], Any], what: str) -> Callable[[str], list[Any]]:
    def read(text: str) -> list[Any]:
        try:
            return [kind(part.strip()) for part in text.split(",")]
        except ValueError as error:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {what}, separated by commas"
            ) from error

    return read


def outages_from_text(text: str) -> Any:
    """As in `line:3,trafo:0+trafo:1`. What cannot be read is left to `outage_sets` to report."""

    def element(part: str) -> Any:
        found = re.fullmatch(r"\s*([a-z]\w*)[:. ](\d+)\s*", part)
        return (found[1], int(found[2])) if found else part

    if text == ALL:
        return ALL
    return [[element(part) for part in outage.split("+")] for outage in text.split(",")]


def numbers_from_text(text: str) -> dict[str, float]:
    def pair(part: str) -> tuple[str, float]:
        name, number = part.split("=")
        return name.strip(), float(number)

    pairs = listed(pair, "NAME=NUMBER pairs")(text)
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} names a quantity twice")
    return dict(pairs)


class Merged(argparse.Action):
    """A flag with names or NAME=NUMBER pairs may be repeated. A name alone has the weight 1."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option: Any = None
    ) -> None:
        before = getattr(namespace, self.dest, None)
        if before and before != values:
            before, values = as_weights(before), as_weights(values)
            if twice := before.keys() & values.keys():
                raise argparse.ArgumentError(self, f"{min(twice)} is named twice")
            values = {**before, **values}
        setattr(namespace, self.dest, values)


def objective_from_text(text: str) -> str | dict[str, float]:
    return numbers_from_text(text) if "=" in text or "," in text else text
