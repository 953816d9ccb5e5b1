"""A formula knows no angles, so it is told how the slacks of an island share a change."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.columns import HOLD_ANGLE
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.rules.rule import AT_MOST, TOLERANCE_MW, Decisions, Inputs, Reading, Rule
from ceed_pp.problem.sensitivities import slopes_at

MESSAGE = "held angle: {owner} is {value:.5g} MW from the output that its angle gives it."


@dataclass(frozen=True)
class HeldAngles(Rule):
    """Each further slack follows the other outputs along the tangent at a load flow."""

    units: Ints
    per_mw: Floats  # (those units, all units)
    total_mw: Floats

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        """Only a comparison of losses makes it."""
        return None

    @classmethod
    def at(cls, problem: DispatchProblem, flow: OperatingPoint) -> Self | None:
        if len(problem.reference_units) == problem.system.island_count:
            return None
        evaluator, every = Evaluator(problem), np.arange(problem.layout.q)
        held = np.setdiff1d(problem.reference_units, evaluator.fleet.slack)
        per_mw = (every == held[:, None]) - slopes_at(evaluator, flow, held, every)
        return cls(held, per_mw, per_mw @ flow.state[every])

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> None:
        total = self.total_mw / horizon.base_mva
        rows, (row, unit) = program.limit_rows(total, total), np.nonzero(self.per_mw)
        program.add(rows[row], self.per_mw[row, unit], decisions.p[0, unit])

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        owners = [horizon.periods[0].system.units.keys[unit] for unit in self.units]
        off_mw = np.abs(states[..., horizon.layout.unit_p] @ self.per_mw.T - self.total_mw)
        yield Reading(
            HOLD_ANGLE, owners, off_mw, AT_MOST, 0.0, TOLERANCE_MW, horizon.base_mva, MESSAGE
        )
