"""Caps on quantities, such as the emission: per hour in a dispatch, and in total in a schedule."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.limits import TOLERANCE_OF_CAP
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.quantities import PLACE_OF, QUANTITIES
from ceed_pp.problem.rules.rule import AT_MOST, WHOLE_NET, Decisions, Inputs, Reading, Rule


@dataclass(frozen=True)
class Caps(Rule):
    most: Mapping[str, float]  # by the quantity's name
    is_total: bool = False
    used: Mapping[str, float] = field(default_factory=dict)  # by the windows before this one

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        caps = inputs.options.caps
        return cls(caps, is_total=inputs.timing is not None) if caps else None

    def for_window(self, used: Mapping[str, float], share: float) -> "Caps":
        """A window may use this share of what those before it have left."""
        most = {
            name: cap - (1 - share) * max(cap - used.get(name, 0.0), 0.0)
            for name, cap in self.most.items()
        }
        return replace(self, most=most, used=used)

    @property
    def _left(self) -> dict[str, float]:
        return {name: max(cap - self.used.get(name, 0.0), 0.0) for name, cap in self.most.items()}

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> None:
        for name, cap in self._left.items():
            size = cap or 1.0
            (row,) = program.limit_rows(np.array([-np.inf]), np.array([cap / size]))
            program.add_total(row, 1 / size, PLACE_OF[name])

    def as_limits(self, horizon: Horizon, problem: DispatchProblem) -> DispatchProblem:
        """There a swarm's kernels and its repair see the caps."""
        caps = {name: cap / horizon.duration_h[0] for name, cap in self._left.items()}
        return replace(problem, caps=caps)

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        for name, cap in self.most.items():
            quantity, size = QUANTITIES[PLACE_OF[name]], cap or 1.0
            amounts = states[..., horizon.layout.quantity + PLACE_OF[name]] * horizon.duration_h
            so_far = self.used.get(name, 0.0) + np.cumsum(amounts, axis=-1)
            bound = np.append(np.full(len(horizon) - 1, np.nan), cap)
            subject, unit = "dispatch", quantity.rate_unit
            if self.is_total:
                subject, unit = "horizon", quantity.total_unit
            yield Reading(
                f"{name}_cap",
                [WHOLE_NET],
                so_far[..., None],
                AT_MOST,
                bound[:, None],
                TOLERANCE_OF_CAP * size,
                size,
                f"{name}: the {subject} {quantity.verb} {{value:.6g}} {unit}, "
                f"above its {name}_cap of {{bound:.6g}}.",
            )
