"""Output, curtailment, cost and emission by fuel, and the headline figures that rest on them."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.network.columns import GENERATOR_TABLES
from ceed_pp.network.fuels import IMPORT, UNKNOWN
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.digits import number
from ceed_pp.results.state_tables import unit_figures
from ceed_pp.results.text import Section

EXPORT = "export"
PER_HOUR = ["p_mw", "curtailed_mw", "cost", "emission"]
OVER_TIME = ["energy_mwh", "curtailed_mwh", "cost", "emission"]
TOTAL_UNITS = {"cost": "", "emission": "t"}  # for a `Section` of sums over time

FuelSums = dict[str, Floats]  # each in the order of PER_HOUR


def fuel_sums(
    problem: DispatchProblem, state: Floats, start_cost_per_h: Floats | float = 0.0
) -> FuelSums:
    units, figures = problem.system.units, unit_figures(problem, state[None])
    p_mw, unused_mw, cost, emission = (figures[name][0] for name in PER_HOUR)
    values = [units.sign * p_mw, np.nan_to_num(unused_mw), cost + start_cost_per_h, emission]
    return _summed(units.fuel, np.column_stack(values))


def curtailed_mw(sums: FuelSums) -> float:
    return float(sum(values[PER_HOUR.index("curtailed_mw")] for values in sums.values()))


def _summed(fuel: np.ndarray, values: Floats) -> FuelSums:
    """What leaves through an ext_grid has a row of its own, so that it hides no import."""
    names = [*fuel, EXPORT] if IMPORT in fuel else fuel
    fuel = np.where((fuel == IMPORT) & (values[:, 0] < 0), EXPORT, fuel)
    return {name: values[fuel == name].sum(axis=0) for name in dict.fromkeys(names)}


def of_units(units: pd.DataFrame) -> pd.DataFrame:
    """From a result's table of units. One of an earlier release has no fuels or curtailment."""
    values = units.reindex(columns=PER_HOUR).to_numpy(dtype=float, copy=True)
    values[~units["et"].isin(GENERATOR_TABLES), 0] *= -1
    if "fuel" not in units:
        return _as_table({UNKNOWN: values.sum(axis=0)}, PER_HOUR)
    values[:, 1] = np.nan_to_num(values[:, 1])
    return _as_table(_summed(units["fuel"].to_numpy(), values), PER_HOUR)


def over_time(parts: Iterable[tuple[FuelSums, float]]) -> pd.DataFrame:
    """From pairs of sums per hour, and the hours that they last."""
    totals: FuelSums = {}
    for sums, hours in parts:
        add_to(totals, sums, hours)
    return _as_table(totals, OVER_TIME)


def add_to(totals: FuelSums, per_hour: FuelSums, hours: float) -> None:
    for name, values in per_hour.items():
        totals[name] = totals.get(name, 0.0) + hours * np.array(values, dtype=float)


def added(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Of tables over time. It is empty if one of them is, since the total is then unknown."""
    if any(table.empty for table in tables):
        return over_time([])
    return over_time(
        (dict(zip(table.index, table.to_numpy(), strict=True)), 1.0) for table in tables
    )


def _as_table(sums: FuelSums, columns: list[str]) -> pd.DataFrame:
    index = pd.Index(list(sums), name="fuel", dtype=object)
    table = pd.DataFrame(np.reshape(list(sums.values()), (-1, len(columns))) + 0.0, index, columns)
    return table.sort_values(columns[0], ascending=False, kind="stable")


def fuel_section(table: pd.DataFrame) -> Section:
    """It is left out where it would only repeat the totals."""
    names = set(table.index.get_level_values(-1))
    units = TOTAL_UNITS if "energy_mwh" in table else {}
    return Section("By fuel", table if names - {UNKNOWN} else [], units=units)


def after_exports(table: pd.DataFrame, column: str, unit: str = "") -> str:
    """What to add to a total that exports have lowered."""
    credit = -table[column].get(EXPORT, 0.0)
    return f", after a credit of {number(float(credit))}{unit} for exports" if credit > 0 else ""


def curtailment(
    curtailed: float, delivered: float, unit: str, has_farms: bool
) -> Iterator[tuple[str, str]]:
    """As a figure, if anything can be curtailed. `delivered` is what those units give."""
    if has_farms:
        yield "curtailed", f"{number(curtailed)} {unit}, with the farms' expected surplus"
    elif (available := curtailed + delivered) > 0 and not math.isnan(available):
        amount = number(round(curtailed, 5) + 0.0)  # further digits are the solver's rounding
        share = f"{100 * curtailed / available:.2f} %"
        yield "curtailed", f"{amount} {unit}, {share} of the {number(available)} {unit} available"
