"""Caps on quantities, such as the emission: per hour in a dispatch, and in total in a schedule."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.options import Options
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.limits import TOLERANCE_OF_CAP
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.quantities import PLACE_OF, QUANTITIES, least_base_of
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
        caps = inputs.options.caps
        return cls(caps, is_total=inputs.timing is not None) if caps else None

    def _unused(self, name: str) -> float:
        return max(self.most[name] - self.used.get(name, 0.0), 0.0)

    @property
    def _left(self) -> dict[str, float]:
        return {name: self.share * self._unused(name) for name in self.most}

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> dict[str, int]:
        rows = {}
        for name, cap in self._left.items():
            size = cap or 1.0
            least_base = least_base_of(horizon.periods[0].system, name) * horizon.duration_h.max()
            weight = size / max(size, least_base / decisions.weight)
            (row,) = program.limit_rows(np.array([-np.inf]), np.array([cap / size]), weight)
            program.add_total(row, 1 / size, PLACE_OF[name])
            rows[name] = row
        return rows

    def shadow_prices(
        self, horizon: Horizon, added: dict[str, int], worth: Worth
    ) -> Iterator[LimitPrices]:
        for name, row in added.items():
            gain = worth.of_rows[row] / (self._left[name] or 1.0)
            yield LimitPrices(f"{name}_cap", [WHOLE_NET], np.full((len(horizon), 1), gain))

    def as_limits(self, horizon: Horizon, problem: DispatchProblem) -> DispatchProblem:
        """There a swarm's kernels and its repair see the caps."""
        caps = {name: cap / horizon.duration_h[0] for name, cap in self._left.items()}
        return replace(problem, caps=caps)

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        for name, whole in self.most.items():
            cap = whole - (1 - self.share) * self._unused(name)
            quantity, size = QUANTITIES[PLACE_OF[name]], cap or 1.0
            amounts = states[..., horizon.layout.quantity + PLACE_OF[name]] * horizon.duration_h
            so_far = self.used.get(name, 0.0) + np.cumsum(amounts, axis=-1)
            bound = np.append(np.full(len(horizon) - 1, np.nan), cap)
            subject, unit = "dispatch", quantity.rate_unit
            if self.is_total:
                subject, unit = "horizon" if self.share == 1 else "window", quantity.total_unit
            limit = f"{name}_cap of" if self.share == 1 else f"share of the {name}_cap, which is"
            yield Reading(
                f"{name}_cap",
                [WHOLE_NET],
                so_far[..., None],
                AT_MOST,
                bound[:, None],
                TOLERANCE_OF_CAP * size,
                size,
                f"{name}: the {subject} {quantity.verb} {{value:.6g}} {unit}, "
                f"above its {limit} {{bound:.6g}}.",
            )

    def check(self, answer: Answer, options: Options) -> Iterator[Finding]:
        return Rule.check(replace(self, share=1.0) if self.is_carried else self, answer, options)
