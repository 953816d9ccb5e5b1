"""Caps on quantities, which are per hour in a dispatch.

In a schedule, a cap is on the total of an amount such as the emission, and on each period's value
of a level such as the L-index.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.options import Options
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.quantities import Described, least_base_of
from ceed_pp.problem.rules.rule import (
    AT_MOST,
    WHOLE_NET,
    Decisions,
    Finding,
    Inputs,
    LimitPrices,
    Reading,
    Rule,
    Worth,
)


@dataclass(frozen=True)
class Caps(Rule):
    most: Mapping[str, float]  # by the quantity's name
    is_total: bool = False
    used: Mapping[str, float] = field(default_factory=dict)  # by the windows before this one
    share: float = 1.0  # of what those have left, this window aims at no more
    is_carried: bool = True  # whether later windows can make up for what it takes beyond its share

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        caps = inputs.options.caps_by_name
        return cls(caps, is_total=inputs.timing is not None) if caps else None

    def _target(self, quantity: Described) -> float:
        """The most for this window, or for each of its periods."""
        cap = self.most[quantity.name]
        if not quantity.is_summed:
            return cap
        left = cap - self.used.get(quantity.name, 0.0)
        return self.share * (left if cap < 0 else max(left, 0.0))

    def _quantities(self, horizon: Horizon) -> list[Described]:
        return [horizon.periods[0].quantities[name] for name in self.most]

    def of_each_period(self, horizon: Horizon) -> dict[str, float]:
        """The caps that do not couple the periods."""
        levels = (quantity.name for quantity in self._quantities(horizon) if not quantity.is_summed)
        return {name: self.most[name] for name in levels}

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> dict[str, Ints]:
        problem, rows = horizon.periods[0], {}
        for quantity in self._quantities(horizon):
            name, cap = quantity.name, self._target(quantity)
            size = abs(cap) or 1.0
            least_base = least_base_of(problem.system, problem.quantities, name, cap)
            least_base *= horizon.duration_h.max() if quantity.is_summed else 1.0
            weight = size / max(size, least_base / decisions.weight)
            if name == "cost" and decisions.formulations:  # a commitment has variables for starts
                cap -= horizon.start_costs.sum()
            periods = [None] if quantity.is_summed else range(len(horizon))
            most = np.full(len(periods), cap / size)
            rows[name] = program.limit_rows(np.full(len(most), -np.inf), most, weight)
            for row, period in zip(rows[name], periods, strict=True):
                program.add_total(row, 1 / size, problem.quantities.place_of[name], period)
        return rows

    def shadow_prices(
        self, horizon: Horizon, added: dict[str, Ints], worth: Worth
    ) -> Iterator[LimitPrices]:
        for quantity in self._quantities(horizon):
            gain = worth.of_rows[added[quantity.name]] / (abs(self._target(quantity)) or 1.0)
            gains = gain.repeat(len(horizon)) if quantity.is_summed else gain / horizon.duration_h
            yield LimitPrices(f"{quantity.name}_cap", [WHOLE_NET], gains[:, None])

    def as_limits(self, horizon: Horizon, problem: DispatchProblem) -> DispatchProblem:
        """Among the limits, the caps are seen by the swarm's kernels and by its repair."""
        caps = {}
        for quantity in self._quantities(horizon):
            hours = horizon.duration_h[0] if quantity.is_summed else 1.0
            caps[quantity.name] = self._target(quantity) / hours
        return replace(problem, caps=caps)

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        for quantity in self._quantities(horizon):
            name, cap = quantity.name, self.most[quantity.name]
            place = horizon.periods[0].quantities.place_of[name]
            values = states[..., horizon.layout.quantity + place]
            subject, unit, limit = "dispatch", quantity.rate_unit, f"{name}_cap of"
            bound = np.full(len(horizon), cap, dtype=float)
            if quantity.is_summed:
                amounts = values * horizon.duration_h
                if name == "cost":
                    amounts += horizon.start_costs.sum(axis=1)
                values = self.used.get(name, 0.0) + np.cumsum(amounts, axis=-1)
                cap -= self._target(quantity) * (1 / self.share - 1)  # the later windows' part
                bound[:-1], bound[-1] = np.nan, cap
                if self.is_total:
                    subject, unit = "horizon", quantity.total_unit
                if self.share < 1:
                    subject, limit = "window", f"share of the {name}_cap, which is"
            before, after = _as_format(f"{name}: the {subject} {quantity.verb}"), _as_format(limit)
            amount = f"{{value:.6g}} {unit}".strip()
            yield Reading(
                limit=f"{name}_cap",
                owners=[WHOLE_NET],
                value=values[..., None],
                sense=AT_MOST,
                bound=bound[:, None],
                tolerance=quantity.tolerance_of(cap),
                base=abs(cap) or 1.0,
                message=f"{before} {amount}, above its {after} {{bound:.6g}}.",
            )

    def check(self, answer: Answer, options: Options) -> Iterator[Finding]:
        return Rule.check(replace(self, share=1.0) if self.is_carried else self, answer, options)


def _as_format(text: str) -> str:
    """A user's name may hold braces."""
    return text.replace("{", "{{").replace("}", "}}")
