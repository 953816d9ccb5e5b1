"""Numbers as people read them: enough digits to decide on, and none that are rounding."""

import math

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats

MISSING = "-"
VISIBLE_MW = 1e-5  # less is the solver's rounding
GROUPED_FROM = 1e4  # a comma then parts the thousands
MOST_DECIMALS = 6  # a load flow's tolerance leaves nothing of worth beyond
DIGITS_OF_LARGEST, DIGITS_OF_MEDIAN, DIGITS_OF_SPREAD = 5, 3, 2
# The rows of these columns differ in their unit, so each cell has its own decimals.
MIXED_UNITS = {"value", "bound", "excess", "shadow_price", "intact", "before", "after"}
TONNES, TRACE_T = ("t", "t/h"), 1e-4
P_VALUES = ("p_vs_", "friedman_p")


def number(value: object) -> str:
    """About seven digits, without an exponent."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return MISSING if value is None else str(value)
    for least, decimals in ((1e6, 0), (1e3, 2), (1, 4), (5e-7, MOST_DECIMALS)):
        if abs(value) >= least:
            return _fixed(value, decimals, abs(value) >= GROUPED_FROM)
    return _fixed(value, 0, False)


def amount(value: float, unit: str) -> str:
    """With its unit. Tonnes keep their digits however few they are, as for mercury."""
    is_trace = unit in TONNES and 0 < abs(value) < TRACE_T
    return f"{f'{value:.3e}' if is_trace else number(value)} {unit}".strip()


def column_cells(values: pd.Series, unit: str = "") -> list[str]:
    """A column of numbers has one count of decimals, so that its points line up."""
    cells, name = values.tolist(), str(values.name)
    if values.dtype.kind != "f":
        return list(map(number, cells))
    if name.startswith(P_VALUES):
        return [MISSING if math.isnan(value) else f"{value:.3g}" for value in cells]
    if unit in TONNES and 0 < values.abs().max() < TRACE_T:
        return [MISSING if math.isnan(value) else f"{value:.3e}" for value in cells]
    if name in MIXED_UNITS and not (values.dropna() % 1 == 0).all():
        return list(map(number, cells))
    decimals = _decimals(values.to_numpy(dtype=float))
    is_grouped = values.abs().max() >= GROUPED_FROM
    return [_fixed(value, decimals, is_grouped) for value in cells]


def _fixed(value: float, decimals: int, is_grouped: bool) -> str:
    if math.isnan(value):
        return MISSING
    return f"{value:z,.{decimals}f}" if is_grouped else f"{value:z.{decimals}f}"


def _decimals(values: Floats) -> int:
    """They show the largest value and a typical one, and tell close values apart."""
    values = values[np.isfinite(values)].round(MOST_DECIMALS)
    if not len(sizes := np.abs(values[values != 0])):
        return 0
    wanted = [(sizes.max(), DIGITS_OF_LARGEST), (np.median(sizes), DIGITS_OF_MEDIAN)]
    if (spread := np.ptp(values)) > 1e-6 * sizes.max():
        wanted.append((spread, DIGITS_OF_SPREAD))
    decimals = max(digits - 1 - math.floor(math.log10(size)) for size, digits in wanted)
    decimals = min(max(decimals, 0), MOST_DECIMALS)
    shown = values.round(decimals)
    return next(fewer for fewer in range(decimals + 1) if (shown.round(fewer) == shown).all())
