"""Cuts: limits in scenarios, linearised in a period's set points. They join a horizon as a rule."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import CUT_PRICE, VIOLATION_PRICE, Program
from ceed_pp.problem.rules.rule import Decisions, Inputs, Rule

CUT_TOLERANCE_PU = 1e-6  # the local solver's accuracy on a dense row


class PeriodCuts(NamedTuple):
    """Each is `slopes @ (state[column] - anchor) + excess <= 0`, in per unit."""

    column: Ints  # (set points,): in a state
    anchor: Floats  # (set points,)
    proximal_weight: Floats  # (set points,): the price of a squared move from the anchor
    slopes: Floats  # (cuts, set points)
    excess: Floats  # (cuts,)
    by_load: Floats  # (cuts, nodes): the slopes in the load, which enter the nodal prices

    def excess_at(self, states: Floats) -> Floats:
        return (states[..., self.column] - self.anchor) @ self.slopes.T + self.excess

    def joined(self, other: "PeriodCuts") -> "PeriodCuts":
        """With further cuts at the same anchor."""
        return PeriodCuts(*self[:3], *map(np.concatenate, zip(self[3:], other[3:], strict=True)))


class CutRows(NamedTuple):
    """A period's cuts in a program."""

    rows: Ints
    slacks: Ints  # the variables by which they are missed
    by_load: Floats


@dataclass(frozen=True)
class Cuts(Rule):
    """They are elastic: a program may miss one at a high price, which shows what cannot be met."""

    by_period: list[PeriodCuts]

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        """Only a search makes them."""
        return None

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> list[CutRows]:
        return list(map(_add_cuts, self.by_period, decisions.formulations))

    def violation_pu(self, horizon: Horizon, states: Floats) -> Floats:
        total_pu = np.zeros(states.shape[:-2])
        for period, cuts in enumerate(self.by_period):
            excess = cuts.excess_at(states[..., period, :])
            total_pu += np.where(excess > CUT_TOLERANCE_PU, excess, 0.0).sum(axis=-1)
        return total_pu


def _add_cuts(cuts: PeriodCuts, formulation: Formulation) -> CutRows:
    program = formulation.program
    variable, offset, scale = formulation.add_set_points(cuts.column)
    at_anchor, slopes = (cuts.anchor - offset) / scale, cuts.slopes * scale
    rows = program.rows(len(slopes), -np.inf, slopes @ at_anchor - cuts.excess)
    cut, set_point = np.nonzero(slopes)
    program.add(rows[cut], slopes[cut, set_point], variable[set_point])
    price = VIOLATION_PRICE / 10 if program.elastic else CUT_PRICE  # the intact net comes first
    slacks = program.variables(cuts.excess.clip(min=0), low=0.0, price=price)
    program.add(rows, -1.0, slacks)
    if cuts.proximal_weight.any():
        _add_proximal_term(program, variable, at_anchor, cuts.proximal_weight * scale**2)
    return CutRows(rows, slacks, cuts.by_load)


def _add_proximal_term(program: Program, variable: Ints, anchor: Floats, weight: Floats) -> None:
    """The moves are variables, since the expanded square of a short move is lost in rounding."""
    moves = program.variables(np.zeros(len(anchor)))
    rows = program.rows(len(anchor), anchor, anchor)
    program.add(rows, 1.0, variable)
    program.add(rows, -1.0, moves)
    row = program.rows(1)
    program.add(row, -1.0, program.variables(np.zeros(1), price=1.0))
    program.add(row.repeat(len(moves)), weight, moves, moves)
