"""ScheduleResult: what `schedule` returns, and how it reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ceed_pp.io.files import PathLike
from ceed_pp.objectives import BUILT_IN, TAKEN_NAMES
from ceed_pp.problem.quantities import IN_EVERY_RESULT
from ceed_pp.results import fuel_tables, schedule_files, schedule_text, storage, text
from ceed_pp.results.period import Period
from ceed_pp.results.schedule_files import BY_PERIOD
from ceed_pp.results.stacks import Stack, stack_of
from ceed_pp.results.text import Section
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.strategy import StopReason


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScheduleResult(storage.Saveable, text.Readable):
    """A schedule and the verdict on it. Tables have a row per period, counted from 0.

    Attributes:
        table: each period's time, duration_h, demand_mw, cost and emission per hour, start_cost,
            loss_mw, the thermal units' headroom_mw, its mean price_per_mwh, `feasible`,
            curtailed_mw, and the net's min_vm_pu, max_vm_pu and max_loading_percent. The demand is
            net of the sgens and stores that are not dispatched. A column follows for each further
            pollutant, and for each other quantity that the objective or a cap names.
        by_fuel: the units' energy_mwh, curtailed_mwh, cost and emission over the horizon, as in
            `DispatchResult.by_fuel`.
        p_mw: a column per unit. A store counts charging as positive.
        q_mvar: likewise; NaN without AC losses.
        vm_pu: likewise, the voltage at each unit.
        va_degree: likewise, its angle.
        on: likewise, whether it runs.
        soc_percent: a column per store, at the end of each period.
        stored_carbon_t: the carbon that each row of net.storage, such as `storage 0`, has taken and
            not yet given back at the end of each period. NaN without AC losses or emission data.
        prices: a column per bus: what one more MWh of load would add to the objective.
        net_values: the loads, limits and controls that change, in columns such as `load.3.p_mw`.
        units: et, element, name and bus of each unit, in the order of those columns, and whether
            it is an ext_grid that `is_steered` by its angle.
        violations: every breached limit with its period.
        causes: why it is not feasible, as sentences.
        assumptions: the data that were assumed and not given, as sentences.
        losses: "ac", "kron" or "none".
        commitment_gap: with `commit`, the share that a better commitment could still save, as far
            as the mixed-integer program with its linear network can tell.
        interrupted: whether Ctrl-C ended the search.
        options: the options of the call, as plain data.
        price_reason: why prices are NaN at supplied buses. It is empty if all of them have one.
        caveats: what the verdict rests on, as sentences: missing limits, outages left out and
            the like.
        stop_reason: why the search ended, such as "converged" or "time limit".
        unsolved_periods: how many periods of the profile are missing, since Ctrl-C came first.
    """

    table: pd.DataFrame
    by_fuel: pd.DataFrame = field(default_factory=lambda: fuel_tables.over_time([]))
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    on: pd.DataFrame
    soc_percent: pd.DataFrame
    stored_carbon_t: pd.DataFrame = field(default_factory=pd.DataFrame)
    prices: pd.DataFrame
    net_values: pd.DataFrame
    units: pd.DataFrame
    violations: pd.DataFrame
    causes: tuple[str, ...]
    assumptions: tuple[str, ...]
    losses: str
    commitment_gap: float | None
    interrupted: bool
    options: dict[str, Any]
    price_reason: str = ""
    caveats: tuple[str, ...] = ()
    stop_reason: str
    unsolved_periods: int = 0
    _details: Mapping[int, Any]  # each period's tables
    _find_bound: Callable[[], LowerBound]

    @property
    def cost(self) -> float:
        """Over the horizon, with start costs."""
        return self._total("cost") + float(self.table["start_cost"].sum())

    @property
    def emission(self) -> float:
        """In tonnes over the horizon; NaN unless every thermal unit has emission data."""
        return self._total("emission")

    @property
    def quantities(self) -> "pd.Series[float]":
        """By name, the sum over the hours of cost, emission, loss and the table's further ones."""
        totals = {name: self._total(column) for name, column in self._quantity_columns.items()}
        return pd.Series(totals | {"cost": self.cost}).rename_axis("quantity")

    @property
    def _quantity_columns(self) -> dict[str, str]:
        further = [name for name in self.table if name in BUILT_IN or name not in TAKEN_NAMES]
        return IN_EVERY_RESULT | {name: name for name in further}

    @property
    def curtailed_mwh(self) -> float:
        """The renewable energy that is available over the horizon and not used."""
        return self._total("curtailed_mw")

    @property
    def objective(self) -> float:
        """The value that was minimised, over the horizon."""
        return self._total("objective")

    @property
    def feasible(self) -> bool:
        """All periods are solved, and every limit holds in them and between them."""
        return bool(self.table["feasible"].all()) and not self.unsolved_periods

    @property
    def lower_bound(self) -> float | None:
        """No feasible schedule has a lower objective. It is computed when first asked for."""
        return self._bound.value

    @property
    def bound_reason(self) -> str:
        """How the bound was proved, or why there is none."""
        return self._bound.reason

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|."""
        return self._bound.gap_of(self.objective)

    @cached_property
    def periods(self) -> list[Period]:
        """Each period on its own, with the tables of a dispatch."""
        rows = self.table[["cost", "emission", "loss_mw", "feasible"]].to_dict("index")
        shared: dict[str, Any] = {"losses": self.losses, "options": self.options, "_schedule": self}
        return [Period(at, **row, **shared, _details=self._details[at]) for at, row in rows.items()]

    @cached_property
    def _bound(self) -> LowerBound:
        return self._find_bound()

    @cached_property
    def _stack(self) -> Stack:
        return stack_of(self.p_mw, self.periods[0].units)

    @cached_property
    def _critical_period(self) -> Period:
        """The most loaded of those that are not feasible, or else of all."""
        table = self.table.reset_index(drop=True)
        order = ["feasible", "max_loading_percent", "curtailed_mw", "demand_mw"]
        digits = {"max_loading_percent": 1, "curtailed_mw": 3}  # so that ties are ties
        ranked = table.round(digits).sort_values(order, ascending=[True, False, False, False])
        return self.periods[ranked.index[0]]

    def _total(self, column: str) -> float:
        return float(self.table[column].to_numpy() @ self.table["duration_h"].to_numpy())

    def to_dict(self) -> dict[str, Any]:
        return schedule_files.as_document(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        caveats = [("caveat", caveat) for caveat in self.caveats]
        figures = pd.DataFrame(
            [*schedule_text.figures(self), *caveats], columns=["figure", "value"]
        )
        tables = {"periods": self.table.join(self.p_mw.add_suffix(".p_mw")), "summary": figures}
        return tables | {
            name: getattr(self, name) for name in (*BY_PERIOD[1:], "units", "violations", "by_fuel")
        }

    def _sections(self) -> list[Section]:
        return schedule_text.sections(self)

    def _report_sections(self) -> list[Section]:
        return schedule_text.sections(self) + schedule_text.report_sections(self)


def load_schedule(path: PathLike) -> ScheduleResult:
    """Read a schedule that `ScheduleResult.save` or `--out` wrote.

    Args:
        path: a JSON file.

    Returns:
        The schedule, with all its tables.

    Raises:
        InputError: if the file is no saved schedule, is damaged, or is of a later format version.
    """
    return ScheduleResult(**schedule_files.read_fields(path))


def joined(parts: Sequence[ScheduleResult], bound: LowerBound) -> ScheduleResult:
    """Windows, one after the other."""
    gaps = [part.commitment_gap for part in parts]
    return replace(
        parts[0],
        **{name: pd.concat([getattr(part, name) for part in parts]) for name in BY_PERIOD},
        by_fuel=fuel_tables.added([part.by_fuel for part in parts]),
        violations=pd.concat([part.violations for part in parts], ignore_index=True),
        causes=tuple(dict.fromkeys(cause for part in parts for cause in part.causes)),
        price_reason="; ".join(part.price_reason for part in parts if part.price_reason),
        commitment_gap=None if None in gaps else max(filter(None, gaps), default=0.0),
        interrupted=any(part.interrupted for part in parts),
        stop_reason=StopReason.first_of(*(part.stop_reason for part in parts)).value,
        _details={period: tables for part in parts for period, tables in part._details.items()},
        _find_bound=partial(LowerBound, *bound),
    )
