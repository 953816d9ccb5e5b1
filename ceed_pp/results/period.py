"""Period: one operating point of a schedule."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.results.applying import apply_set_points, set_point_table
from ceed_pp.results.digits import number
from ceed_pp.results.point import PointResult
from ceed_pp.results.text import Section

if TYPE_CHECKING:
    from ceed_pp.results.schedule_result import ScheduleResult

BY_UNIT = ("p_mw", "q_mvar", "vm_pu", "va_degree", "on")
NOT_STORED = (
    "An earlier release stored this period without its branches, binding limits, outages, farms "
    "and most voltages. Schedule it again to see them."
)


@dataclass(frozen=True, repr=False, eq=False)
class Period(PointResult):
    """One period of a schedule, with the tables of a dispatch.

    Attributes:
        number: its row in the schedule's tables.
        cost: per hour, without start costs.
        emission: in t/h; NaN unless every thermal unit has emission data.
        loss_mw: generation less load.
        feasible: its own limits hold, and the rules that tie it to the periods before.
        losses: "ac", "kron" or "none".
        options: the options of the call, as plain data.
    """

    number: int
    cost: float
    emission: float
    loss_mw: float
    feasible: bool
    losses: str
    options: dict[str, Any]
    _details: Any
    _schedule: "ScheduleResult"

    @property
    def causes(self) -> tuple[str, ...]:
        """Why it is not feasible, as sentences."""
        return tuple(self._details.causes)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the verdict rests on, as sentences."""
        if self._table("units").empty:
            return (*self._schedule.caveats, NOT_STORED)
        return self._schedule.caveats

    @property
    def quantities(self) -> "pd.Series[float]":
        """By name and per hour, those that the schedule's table has."""
        table, columns = self._schedule.table, self._schedule._quantity_columns
        values = {name: table.at[self.number, column] for name, column in columns.items()}
        return pd.Series(values).rename_axis("quantity")

    @property
    def units(self) -> pd.DataFrame:
        """As in a dispatch, with each unit's va_degree and whether it is `on`."""
        schedule = self._schedule
        rows = {name: getattr(schedule, name).loc[self.number].to_numpy() for name in BY_UNIT}
        units = schedule.units.drop(columns="is_steered").assign(**rows)
        stored = self._table("units")
        units = units.join(stored.reindex(columns=["cost", "emission"]))
        return units.join(stored.drop(columns=[*units, "period"], errors="ignore"))

    @property
    def _label(self) -> str:
        time = self._schedule.table.at[self.number, "time"]
        return (
            f"period {self.number} ({time})"
            if time and not time.isdigit()
            else f"period {self.number}"
        )

    def _write_inputs(self, net: Net) -> None:
        units, values = self.units, self._schedule.net_values.loc[self.number]
        parts = [name.split(".") for name in values.index]
        cells = pd.DataFrame(parts, columns=["et", "element", "column"]).astype({"element": int})
        set_points = set_point_table(units, self._schedule.units["is_steered"])
        apply_set_points(net, set_points, cells.assign(value=values.to_numpy()))
        for (et, element), is_on in zip(unit_keys(units), units["on"], strict=True):
            is_slack = et == "ext_grid" or (et == "gen" and net.gen.at[element, "slack"])
            net[et].at[element, "in_service"] = bool(is_on or is_slack)

    def _sections(self) -> list[Section]:
        figures = self._schedule.table.loc[self.number].map(number).to_dict()
        figures |= self._security_figures()
        return [
            Section(f"Period {self.number}", figures, notes=self.caveats),
            Section("Why", list(self.causes)),
            *self._table_sections(),
        ]
