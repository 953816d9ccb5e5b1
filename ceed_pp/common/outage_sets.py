"""Lists of outages, in the forms in which users give them."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

from ceed_pp.errors import option_error

Element: TypeAlias = tuple[str, int]  # a table of the net, and an index in it
OutageSet: TypeAlias = tuple[Element, ...]  # elements that are out together

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
OUTAGE_TABLES = (*BRANCH_TABLES, "gen", "sgen", "storage")
ALL = "all"


def outage_sets(given: Any) -> tuple[OutageSet, ...]:
    """From a list of elements, lists of elements and None, or from pandapower's `nminus1_cases`."""
    if isinstance(given, Mapping):
        try:
            given = [(et, index) for et, cases in given.items() for index in cases["index"]]
        except (KeyError, IndexError, TypeError) as error:
            remedy = "Give it as pandapower takes it: {'line': {'index': [0, 1]}}"
            raise option_error("outages", "it is no nminus1_cases", remedy) from error
    if isinstance(given, str) or not isinstance(given, Iterable) or _is_element(given):
        given = [given]
    return tuple(map(_outage_set, given))


def _is_element(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)


def _outage_set(given: Any) -> OutageSet:
    if (
        type(given) is tuple
        and len(given) == 2
        and type(given[1]) is int
        and given[0] in OUTAGE_TABLES
    ):
        return (given,)  # the usual form, which a screen must read quickly
    if given is None:
        return ()
    is_set = isinstance(given, Iterable) and not (isinstance(given, str) or _is_element(given))
    elements = list(given) if is_set else [given]
    for entry in elements:
        is_index = _is_element(entry) and isinstance(entry[1], Integral)
        if not (is_index and entry[0] in OUTAGE_TABLES):
            remedy = (
                f"Give a table and an index, such as ('line', 3), or a list of those that are out "
                f"together. The tables are {', '.join(OUTAGE_TABLES)}"
            )
            raise option_error("outages", f"{entry!r} is no element that can be out", remedy)
    return tuple(sorted({(str(et), int(index)) for et, index in elements}))


def label_of(outage: OutageSet) -> str:
    return " + ".join(f"{et} {index}" for et, index in outage) or "none"
