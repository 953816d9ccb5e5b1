"""A schedule as a JSON document.

Its periods' tables are stored as those of a dispatch are, with a column `period` added. The
overviews by period stand beside them as grids, which is how programs read them.
"""

import math
import re
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ceed_pp.io.files import PathLike
from ceed_pp.io.tables.writing import flat
from ceed_pp.results import storage
from ceed_pp.results.fuel_tables import over_time
from ceed_pp.results.tables import LATER_TABLES, POINT_TABLES
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.strategy import StopReason

if TYPE_CHECKING:
    from ceed_pp.results.schedule_result import ScheduleResult

BY_PERIOD: tuple[str, ...] = ("table", "p_mw", "q_mvar", "vm_pu", "va_degree", "on")
BY_PERIOD += ("soc_percent", "prices", "net_values", "stored_carbon_t")
GRIDS = (*BY_PERIOD, "units", "violations")
LATER_COLUMNS = ("curtailed_mw", "min_vm_pu", "max_vm_pu", "max_loading_percent")  # of the table
SENTENCES = ("causes", "assumptions", "caveats")
PLAIN = ("losses", "commitment_gap", "interrupted", "options", "price_reason", "stop_reason")
TOTALS = (
    "feasible",
    "cost",
    "emission",
    "curtailed_mwh",
    "objective",
    "lower_bound",
    "gap",
    "bound_reason",
)
REMARKS = ("causes", "price_reason", "risk")  # of a period


@dataclass(frozen=True)
class StoredTables:
    """One period's rows of the stacked tables. It stands in for `PointTables`."""

    stacked: dict[str, pd.DataFrame]
    period: int
    causes: list[str]
    price_reason: str
    risk: dict[str, float] | None

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in POINT_TABLES:
            raise AttributeError(name)
        table = self.stacked[name]
        rows = table[table["period"] == self.period].drop(columns="period")
        return rows.set_index("bus") if name == "buses" else rows.reset_index(drop=True)


def as_document(result: "ScheduleResult") -> dict[str, Any]:
    names = [*TOTALS, *(field.name for field in fields(result) if field.name[0] != "_")]
    content = {name: getattr(result, name) for name in names}
    for name in (*GRIDS, "by_fuel"):
        content[name] = content[name].to_dict("split") | {
            "types": content[name].dtypes.map(str).tolist()
        }
    details = result._details
    remarks = [{name: getattr(tables, name) for name in REMARKS} for tables in details.values()]
    stacked = {name: _stacked(details, name) for name in POINT_TABLES}
    content["periods"] = storage.packed(stacked) | {"remarks": remarks}
    return storage.document("schedule", content)


def _stacked(details: Any, name: str) -> pd.DataFrame:
    parts = {period: getattr(tables, name) for period, tables in details.items()}
    filled = {period: table for period, table in parts.items() if len(table)} or parts
    table = pd.concat(filled, names=["period"])
    return flat(table) if name == "buses" else table.droplevel(1).reset_index()


def read_fields(path: PathLike) -> dict[str, Any]:
    """Those of a ScheduleResult."""
    with storage.reading(path, "schedule") as stored:
        reason = StopReason.INTERRUPTED if stored["interrupted"] else StopReason.NOT_RECORDED
        absent: dict[str, Any] = {"price_reason": "", "caveats": (), "stop_reason": reason.value}
        periods = stored["table"]["index"]
        absent["stored_carbon_t"] = {"types": [], "columns": [], "index": periods}
        content = absent | stored
        grids = {name: _as_table(**content[name]) for name in GRIDS}
        grids |= {name: grids[name].rename_axis("period") for name in BY_PERIOD}
        for column in LATER_COLUMNS:
            grids["table"][column] = grids["table"].get(column, math.nan)
        by_fuel = _as_table(**content["by_fuel"]) if "by_fuel" in content else over_time([])
        grids["by_fuel"] = by_fuel.rename_axis("fuel")
        if "periods" in content:
            stacked, remarks = storage.unpacked(content["periods"]), content["periods"]["remarks"]
        else:
            stacked, remarks = _from_overviews(grids, content)
        stacked.setdefault("corrective_actions", pd.DataFrame(columns=["period"]))
        for name, table in LATER_TABLES.items():
            stacked.setdefault(name, table.assign(period=0))
        stacked = {name: stacked[name] for name in POINT_TABLES}
        remarks_by_period = zip(periods, remarks, strict=True)
        return {
            **grids,
            **{name: tuple(content[name]) for name in SENTENCES},
            **{name: content[name] for name in PLAIN},
            "unsolved_periods": content.get("unsolved_periods", 0),
            "_details": {
                at: StoredTables(stacked, at, **remark) for at, remark in remarks_by_period
            },
            "_find_bound": partial(LowerBound, content["lower_bound"], content["bound_reason"]),
        }


def _as_table(types: list[str], **grid: Any) -> pd.DataFrame:
    return pd.DataFrame(**grid).astype(dict(zip(grid["columns"], types, strict=True)))


def _from_overviews(
    grids: dict[str, pd.DataFrame], content: dict[str, Any]
) -> tuple[dict[str, pd.DataFrame], list[dict[str, Any]]]:
    """The periods' tables and remarks, as far as a file without them can tell."""
    prices, bus = grids["prices"], grids["units"]["bus"]
    by_bus = {
        name: grids[name].T.groupby(bus.to_numpy()).first().T.reindex(columns=prices.columns)
        for name in ("vm_pu", "va_degree")
    }
    is_of_cost = content["options"]["objective"] == "cost"
    by_bus["price_per_mwh"] = prices.where(prices.notna() & is_of_cost)
    columns = {name: grid.to_numpy(float).ravel() for name, grid in by_bus.items()}
    index = pd.MultiIndex.from_product([prices.index, prices.columns], names=["period", "bus"])
    nothing = pd.DataFrame(columns=["period", "et", "element"])
    stacked = {name: nothing for name in POINT_TABLES if name not in LATER_TABLES} | {
        "buses": pd.DataFrame(columns, index).reset_index(),
        "violations": grids["violations"],
        "branches": nothing.assign(loading_percent=0.0),
    }
    remarks = [
        {
            "causes": [text for text in content["causes"] if re.match(rf"Period {at}\b", text)],
            "price_reason": content["price_reason"],
            "risk": None,
        }
        for at in prices.index
    ]
    return stacked, remarks
