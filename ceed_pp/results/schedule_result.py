"""ScheduleResult: what `schedule` returns, how it reads, and how it is stored."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from ceed_pp.errors import error_in
from ceed_pp.io.files import PathLike
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.results import storage, text
from ceed_pp.results.applying import apply_set_points, set_points_of, write_results
from ceed_pp.results.result import ASSUMED, LOSS_LABELS, bound_in_words
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section, number
from ceed_pp.solvers.relaxations.lower_bound import LowerBound

BY_PERIOD = (
    "table",
    "p_mw",
    "q_mvar",
    "vm_pu",
    "va_degree",
    "on",
    "soc_percent",
    "prices",
    "net_values",
)
MOST_SHOWN_UNITS = 12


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
        """Every limit holds, in every period and between them."""
        return bool(self.table["feasible"].all())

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
    def periods(self) -> list["Period"]:
        """Each period on its own."""
        return [Period(self, period) for period in self.table.index]

    @cached_property
    def _bound(self) -> LowerBound:
        return self._find_bound()

    def _total(self, column: str) -> float:
        return float(self.table[column].to_numpy() @ self.table["duration_h"].to_numpy())

    def to_dict(self) -> dict[str, Any]:
        totals = ("feasible", "cost", "emission", "objective", "lower_bound", "gap", "bound_reason")
        content = {name: getattr(self, name) for name in totals}
        for name in _stored_fields():
            value = content[name] = getattr(self, name)
            if isinstance(value, pd.DataFrame):
                content[name] = value.to_dict("split") | {"types": list(map(str, value.dtypes))}
        return storage.document("schedule", content)

    def _tables(self) -> dict[str, pd.DataFrame]:
        caveats = [("caveat", each) for each in self.caveats]
        figures = pd.DataFrame([*self._figures(), *caveats], columns=["figure", "value"])
        tables = {"periods": self.table.join(self.p_mw.add_suffix(".p_mw")), "summary": figures}
        return tables | {
            name: getattr(self, name) for name in (*BY_PERIOD[1:], "units", "violations")
        }

    def _sections(self) -> list[Section]:
        verdict = "Feasible in all periods" if self.feasible else "NOT FEASIBLE"
        table = self.table.drop(
            columns=["objective"] + ["start_cost"] * (not self.table["start_cost"].any())
        )
        outputs = self.p_mw.where(self.on).round(2)
        if hidden := max(outputs.shape[1] - MOST_SHOWN_UNITS, 0):
            outputs = outputs[self.p_mw.abs().sum().nlargest(MOST_SHOWN_UNITS).index]
        return [
            Section(verdict, dict(self._figures()), notes=self.caveats),
            Section("Why", list(self.causes[:MOST_LIMIT_ROWS])),
            Section(ASSUMED, list(self.assumptions)),
            Section("Breached limits", self.violations, MOST_LIMIT_ROWS),
            Section("Periods", table.join(self.soc_percent.add_suffix(".soc_percent"))),
            Section(
                "Outputs in MW" + f", without the {hidden} smallest units" * bool(hidden), outputs
            ),
        ]

    def _figures(self) -> Iterator[tuple[str, str]]:
        yield "horizon", f"{len(self.table)} periods, {self.table['duration_h'].sum():g} h"
        starts = self.table["start_cost"].sum()
        yield (
            "cost",
            number(self.cost) + f", of which {number(float(starts))} for starts" * bool(starts),
        )
        yield "emission", "no data" if math.isnan(self.emission) else f"{number(self.emission)} t"
        yield "loss", f"{number(self._total('loss_mw'))} MWh ({LOSS_LABELS[self.losses]})"
        if not math.isclose(self.objective, self.cost):
            yield "objective", number(self.objective)
        yield "lower bound", bound_in_words(self._bound, self.objective)
        if self.commitment_gap is not None and self.losses == "ac":
            yield (
                "commitment gap",
                f"{100 * self.commitment_gap:.3f} %, with the network linearised",
            )
        if self.price_reason and self.feasible:
            yield "no price", self.price_reason
        if self.interrupted:
            yield "interrupted", "this is the best schedule so far"


@dataclass(frozen=True, repr=False)
class Period(text.Readable):
    """One period of a schedule. Its cost is per hour, and its emission in t/h."""

    _schedule: ScheduleResult
    number: int

    @property
    def cost(self) -> float:
        """Without start costs."""
        return float(self._schedule.table.at[self.number, "cost"])

    @property
    def emission(self) -> float:
        """NaN unless every thermal unit has emission data."""
        return float(self._schedule.table.at[self.number, "emission"])

    @property
    def loss_mw(self) -> float:
        """Generation less load."""
        return float(self._schedule.table.at[self.number, "loss_mw"])

    @property
    def feasible(self) -> bool:
        """Its own limits hold, and those that tie it to the period before."""
        return bool(self._schedule.table.at[self.number, "feasible"])

    @property
    def units(self) -> pd.DataFrame:
        """et, element, name, bus, p_mw, q_mvar, vm_pu, va_degree and on of each unit."""
        schedule = self._schedule
        own = {name: getattr(schedule, name).loc[self.number].to_numpy() for name in BY_PERIOD[1:6]}
        return schedule.units.drop(columns="is_steered").assign(**own)

    def apply(self, net: Net) -> None:
        """Write this period's loads and set points to a net, and fill its `res_*` tables.

        A unit that is off is taken out of service, unless it is a slack. With AC losses, a plain
        runpp then shows this period.

        Args:
            net: the net that was scheduled, or a copy of it.

        Raises:
            InputError: if the net lacks an element of the schedule.
        """
        schedule, units = self._schedule, self.units
        values = schedule.net_values.loc[self.number]
        parts = [name.split(".") for name in values.index]
        cells = pd.DataFrame(parts, columns=["et", "element", "column"]).astype({"element": int})
        apply_set_points(
            net,
            set_points_of(units, schedule.units["is_steered"]),
            cells.assign(value=values.to_numpy()),
        )
        for (et, element), is_on in zip(unit_keys(units), units["on"], strict=True):
            is_slack = et == "ext_grid" or (et == "gen" and net.gen.at[element, "slack"])
            net[et].at[element, "in_service"] = bool(is_on or is_slack)
        has_flow = schedule.losses == "ac" and not math.isnan(self.loss_mw)
        write_results(net, units, self.cost, has_flow)

    def _sections(self) -> list[Section]:
        figures = self._schedule.table.loc[self.number].map(number).to_dict()
        return [
            Section(f"Period {self.number}", figures, notes=self._schedule.caveats),
            Section("Units", self.units),
        ]


def load_schedule(path: PathLike) -> ScheduleResult:
    """Read a schedule that `ScheduleResult.save` or `--out` wrote.

    Args:
        path: a JSON file.

    Returns:
        The schedule, with all its tables.

    Raises:
        InputError: if the file is no saved schedule, is damaged, or is of a later format version.
    """
    content = storage.read_document(path, "schedule")
    content = {"price_reason": "", "caveats": ()} | content  # a file may lack them
    try:
        own = {name: content[name] for name in _stored_fields()}
        for name in (*BY_PERIOD, "units", "violations"):
            types = dict(zip(own[name]["columns"], own[name].pop("types"), strict=True))
            own[name] = (
                pd.DataFrame(**own[name])
                .astype(types)
                .rename_axis("period" if name in BY_PERIOD else None)
            )
        own |= {name: tuple(own[name]) for name in ("causes", "assumptions", "caveats")}
        return ScheduleResult(
            **own, _find_bound=partial(LowerBound, content["lower_bound"], content["bound_reason"])
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        problem = f"part of the schedule is missing or damaged ({error})"
        raise error_in(Path(path), problem, "Save it again") from error


def joined(parts: Sequence[ScheduleResult], bound: LowerBound) -> ScheduleResult:
    """Windows, one after the other."""
    gaps = [part.commitment_gap for part in parts if part.commitment_gap is not None]
    return replace(
        parts[0],
        **{name: pd.concat([getattr(part, name) for part in parts]) for name in BY_PERIOD},
        violations=pd.concat([part.violations for part in parts], ignore_index=True),
        causes=tuple(cause for part in parts for cause in part.causes),
        price_reason="; ".join(part.price_reason for part in parts if part.price_reason),
        commitment_gap=max(gaps, default=None),
        interrupted=any(part.interrupted for part in parts),
        _find_bound=partial(LowerBound, *bound),
    )


def _stored_fields() -> list[str]:
    return [field.name for field in fields(ScheduleResult) if field.name != "_find_bound"]
