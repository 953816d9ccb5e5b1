"""Known faults that converters left in nets, and their corrections."""

import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Ints
from ceed_pp.network.columns import GENERATOR_TABLES
from ceed_pp.network.edits import Edits
from ceed_pp.network.tables import Net, cells, check_is_net, numbers

PLACEHOLDER_MVA = 99.999
# Machines can nearly always give more reactive power than they can take. In PGLib's and
# MATPOWER's cases at most a third can take more.
LEAST_MIRRORED, MIRRORED_SHARE = 5, 0.95
KNOWN_SHARE = 0.8  # of a case's transformers with a misplaced tap, for a net to be that case
_SIGNATURE = ("vk_percent", "vkr_percent", "sn_mva", "vn_hv_kv", "vn_lv_kv", "tap_step_percent")
REASONS = {
    "placeholder ratings": f"sn_mva of {PLACEHOLDER_MVA} stands for no rating",
    "mirrored Q limits": "the net's reactive limits were swapped and negated",
    "misplaced taps": "the MATPOWER case that this net was made from has the tap on the low side",
    "idle taps": "pandapower ignores the step of an automatic tap changer that has no type",
}


class Correction(NamedTuple):
    kind: str
    et: str
    rows: Flags
    column: str
    new: object  # a value, or one for each row of the table


def correct_data(net: Net) -> pd.DataFrame:
    """Mend known conversion faults, in place. A sound net stays as it is.

    The faults are transformer ratings of 99.999 MVA that stand for none, reactive limits that are
    mirrored throughout the net, and the taps that pandapower's copies of case57, case300,
    case1888rte, case2848rte and case3120sp have on the wrong side. These cases are recognised by
    their transformers' data. SimBench's automatic tap changers that stand off their neutral step
    get the type without which pandapower ignores them.

    Args:
        net: a pandapower net.

    Returns:
        A row for each changed cell: et, element, column, old, new and reason.

    Raises:
        InputError: if `net` is not a pandapower net.
    """
    check_is_net(net)
    edits = Edits(net)
    for kind, et, rows, column, new in list(find_corrections(net)):
        edits.set(et, rows, column, new, REASONS[kind])
    return edits.table


def find_corrections(net: Net) -> Iterator[Correction]:
    yield from _mirrored_limits(net)
    if not len(trafo := net.trafo):
        return
    is_unrated = np.abs(numbers(trafo, "sn_mva") - PLACEHOLDER_MVA) < 1e-6
    is_unrated &= numbers(trafo, "max_loading_percent") == 100
    if is_unrated.any():
        yield Correction("placeholder ratings", "trafo", is_unrated, "max_loading_percent", np.nan)
    if (is_misplaced := _misplaced_taps(net)).any():
        yield Correction("misplaced taps", "trafo", is_misplaced, "tap_side", "lv")
    is_off_neutral = numbers(trafo, "tap_pos", 0.0) != numbers(trafo, "tap_neutral", 0.0)
    if (is_idle := idle_tap_changers(trafo) & is_off_neutral).any():
        yield Correction("idle taps", "trafo", is_idle, "tap_changer_type", "Ratio")


def idle_tap_changers(trafo: pd.DataFrame) -> Flags:
    """Those that SimBench marks as automatic, and leaves without a type."""
    is_automatic = numbers(trafo, "autoTap") > 0
    return is_automatic & np.asarray(pd.isna(trafo.get("tap_changer_type")))


def _mirrored_limits(net: Net) -> Iterator[Correction]:
    limits = {
        et: (numbers(net[et], "min_q_mvar"), numbers(net[et], "max_q_mvar"))
        for et in GENERATOR_TABLES
    }
    low, high = np.hstack(list(limits.values()))
    is_lopsided = np.isfinite(low) & np.isfinite(high) & (low != -high) & (low < high)
    takes_more = np.count_nonzero(is_lopsided & (-low > high))
    if takes_more >= max(LEAST_MIRRORED, MIRRORED_SHARE * is_lopsided.sum()):
        for et, (low, high) in limits.items():
            if (rows := (low != -high) & ~(np.isnan(low) & np.isnan(high))).any():
                yield Correction("mirrored Q limits", et, rows, "min_q_mvar", 0.0 - high)
                yield Correction("mirrored Q limits", et, rows, "max_q_mvar", 0.0 - low)


def signatures(trafo: pd.DataFrame) -> Ints:
    """A hash for each transformer, of data that neither renumbering nor a dispatch changes."""
    data = np.column_stack([numbers(trafo, column, 0.0) for column in _SIGNATURE]).clip(-1e6, 1e6)
    # The offset is irrational, so that no decimal value lies where rounding could go either way.
    digits = np.floor(data * 1e4 + 1 / np.pi).astype(np.int64)
    return digits @ [1, 10_007, 100_003, 1_000_003, 3_000_017, 7_000_003] % (2**31 - 1)


@cache
def _known_cases() -> dict[str, dict[str, list[int]]]:
    return tomllib.loads(Path(__file__).with_name("misplaced_taps.toml").read_text("utf-8"))


def _misplaced_taps(net: Net) -> Flags:
    of_net = signatures(net.trafo)
    is_misplaced, present = np.zeros(len(of_net), dtype=bool), set(of_net.tolist())
    for case in _known_cases().values():
        if len(present.intersection(case["all"])) >= KNOWN_SHARE * len(case["all"]):
            is_misplaced |= np.isin(of_net, case["all"])
            for signature in present.intersection(case.get("with_more_ohms", ())):
                twins = np.flatnonzero(of_net == signature)
                ohms = [_line_ohms(net, bus) for bus in net.trafo["lv_bus"].iloc[twins]]
                is_misplaced[twins[np.argmax(ohms)]] = True
    if is_misplaced.any():
        is_misplaced &= cells(net.trafo, "tap_side") == "hv"
    return is_misplaced


def _line_ohms(net: Net, bus: int) -> float:
    lines = net.line[(net.line["from_bus"] == bus) | (net.line["to_bus"] == bus)]
    return float((lines["x_ohm_per_km"] * lines["length_km"]).sum())
