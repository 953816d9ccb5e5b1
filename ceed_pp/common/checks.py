"""Checks on single options. Each adds to a list of faults, so that all are reported together."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from ceed_pp.common.spelling import nearest
from ceed_pp.errors import Faults


def check_choice(name: str, value: object, choices: Collection[str], faults: Faults) -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        guess = nearest(value, choices)
        remedy = f"Did you mean {guess!r}? Use one of {listed}" if guess else f"Use one of {listed}"
        faults.add_option(name, f"{value!r} is unknown", remedy)


def check_switch(name: str, value: object, faults: Faults) -> None:
    if type(value).__name__ != "bool":  # NumPy's too, which is not imported for it
        faults.add_option(name, f"{value!r} is not a truth value", "Give True or False")


def check_count(name: str, value: object, least: int, faults: Faults) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        remedy = f"Give a whole number of at least {least}"
        faults.add_option(name, f"{value!r} is not allowed", remedy)


def check_number(
    name: str,
    value: object,
    faults: Faults,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
    optional: bool = False,
) -> None:
    if value is None and optional:
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and number > above and least <= number <= most):
        bounds = {"above": above, "at least": least, "at most": most}
        terms = [f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound)]
        remedy = f"Give a finite number {' and '.join(terms)}".rstrip()
        faults.add_option(name, f"{value!r} is not allowed", remedy)
