"""ScheduleResult: what `schedule` returns, and how it reads."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ceed_pp.io.files import PathLike
from ceed_pp.results import schedule_files, storage, text
from ceed_pp.results.period import Period
from ceed_pp.results.result_text import ASSUMED, LOSS_LABELS, bound_in_words, marked, stop_in_words
from ceed_pp.results.schedule_files import BY_PERIOD
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section, number
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.strategy import StopReason

MOST_SHOWN_UNITS = 12
CONTROL_COLUMNS = r"^(trafo|trafo3w|shunt|dcline)\."  # among the net_values


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScheduleResult(storage.Saveable, text.Readable):
    """A schedule and the verdict on it. Tables have a row per period, counted from 0.

    Attributes:
        table: each period's time, duration_h, demand_mw, cost and emission per hour, start_cost,
            loss_mw, the thermal units' headroom_mw, its mean price_per_mwh, and `feasible`.
        p_mw: a column per unit. A store counts charging as positive.
        q_mvar: likewise; NaN without AC losses.
        vm_pu: likewise, the voltage at each unit.
        va_degree: likewise, its angle.
        on: likewise, whether it runs.
        soc_percent: a column per store, at the end of each period.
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
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    on: pd.DataFrame
    soc_percent: pd.DataFrame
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

    def _total(self, column: str) -> float:
        return float(self.table[column].to_numpy() @ self.table["duration_h"].to_numpy())

    def to_dict(self) -> dict[str, Any]:
        return schedule_files.as_document(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        caveats = [("caveat", caveat) for caveat in self.caveats]
        figures = pd.DataFrame([*self._figures(), *caveats], columns=["figure", "value"])
        tables = {"periods": self.table.join(self.p_mw.add_suffix(".p_mw")), "summary": figures}
        return tables | {
            name: getattr(self, name) for name in (*BY_PERIOD[1:], "units", "violations")
        }

    def _sections(self) -> list[Section]:
        verdict = "Feasible in all periods" if self.feasible else "NOT FEASIBLE"
        if self.unsolved_periods and self.table["feasible"].all():
            total = len(self.table) + self.unsolved_periods
            verdict = f"Only {len(self.table)} of {total} periods were solved; those are feasible"
        table = self.table.drop(columns="objective")
        if not table["start_cost"].any():
            table = table.drop(columns="start_cost")
        outputs, title = self.p_mw.where(self.on).round(2), "Outputs in MW"
        if (hidden := outputs.shape[1] - MOST_SHOWN_UNITS) > 0:
            outputs = outputs[self.p_mw.abs().sum().nlargest(MOST_SHOWN_UNITS).index]
            title += f", without the {hidden} smallest units"
        return [
            Section(marked(verdict, self.interrupted), dict(self._figures()), notes=self.caveats),
            Section("Why", list(self.causes[:MOST_LIMIT_ROWS])),
            Section(ASSUMED, list(self.assumptions)),
            Section("Breached limits", self.violations, MOST_LIMIT_ROWS),
            Section("Periods", table.join(self.soc_percent.add_suffix(".soc_percent"))),
            Section(title, outputs),
            Section("Controls", self.net_values.filter(regex=CONTROL_COLUMNS).dropna(how="all")),
        ]

    def _figures(self) -> Iterator[tuple[str, str]]:
        yield "horizon", f"{len(self.table)} periods, {self.table['duration_h'].sum():g} h"
        cost = number(self.cost)
        if starts := float(self.table["start_cost"].sum()):
            cost += f", of which {number(starts)} for starts"
        yield "cost", cost
        yield "emission", "no data" if math.isnan(self.emission) else f"{number(self.emission)} t"
        yield "loss", f"{number(self._total('loss_mw'))} MWh ({LOSS_LABELS[self.losses]})"
        if not math.isclose(self.objective, self.cost):
            yield "objective", number(self.objective)
        if risks := [risk["high"] for period in self.periods if (risk := period.risk)]:
            yield "risk", f"at most {100 * max(risks):.2f} % in any one period, on fresh samples"
        yield from stop_in_words(self.stop_reason).items()
        yield "lower bound", bound_in_words(self._bound, self.objective)
        if self.commitment_gap is not None and self.losses == "ac":
            yield (
                "commitment gap",
                f"{100 * self.commitment_gap:.3f} %, with the network linearised",
            )
        if self.price_reason and self.feasible:
            yield "no price", self.price_reason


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
        violations=pd.concat([part.violations for part in parts], ignore_index=True),
        causes=tuple(dict.fromkeys(cause for part in parts for cause in part.causes)),
        price_reason="; ".join(part.price_reason for part in parts if part.price_reason),
        commitment_gap=None if None in gaps else max(filter(None, gaps), default=0.0),
        interrupted=any(part.interrupted for part in parts),
        stop_reason=StopReason.first_of(*(part.stop_reason for part in parts)).value,
        _details={period: tables for part in parts for period, tables in part._details.items()},
        _find_bound=partial(LowerBound, *bound),
    )
