"""Cuts: limits in scenarios, linearised in a period's set points. They join a horizon as a rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import CUT_PRICE, VIOLATION_PRICE, Program
from ceed_pp.problem.rules.rule import Decisions, Inputs, Rule

CUT_TOLERANCE_PU = 1e-6  # the local solver's accuracy on a dense row


class Planes(NamedTuple):
    """Each is `slopes @ state <= bound`, in per unit."""

    slopes: sparse.csr_array  # (planes, layout.size)
    bound: Floats
    by_load: Floats  # (planes, nodes): the slopes in the load, which enter the nodal prices

    @classmethod
    def through(
        cls, state: Floats, excess_pu: Floats, slopes: sparse.csr_array, by_load: Floats
    ) -> "Planes":
        return cls(slopes, slopes @ state - excess_pu, by_load)

    @classmethod
    def joined(cls, parts: Sequence["Planes"], size: int, nodes: int) -> "Planes":
        none = cls(sparse.csr_array((0, size)), np.zeros(0), np.zeros((0, nodes)))
        slopes, bound, by_load = zip(none, *parts, strict=True)
        return cls(sparse.vstack(slopes, format="csr"), np.concatenate(bound), np.vstack(by_load))

    def excess_at(self, states: Floats) -> Floats:
        """Shape (..., planes)."""
        values = (self.slopes @ states.reshape(-1, states.shape[-1]).T).T
        return values.reshape(*states.shape[:-1], len(self.bound)) - self.bound


class PeriodCuts(NamedTuple):
    column: Ints  # (set points,): in a state
    anchor: Floats  # (set points,)
    proximal_weight: Floats  # (set points,): the price of a squared move from the anchor
    planes: Planes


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
            excess = cuts.planes.excess_at(states[..., period, :])
            total_pu += np.where(excess > CUT_TOLERANCE_PU, excess, 0.0).sum(axis=-1)
        return total_pu


def _add_cuts(cuts: PeriodCuts, formulation: Formulation) -> CutRows:
    program, planes = formulation.program, cuts.planes
    column = np.union1d(cuts.column, planes.slopes.indices)
    variable, offset, scale = formulation.add_entries(column)
    slopes = planes.slopes[:, column].tocoo()
    rows = program.rows(len(planes.bound), -np.inf, planes.bound - slopes.tocsr() @ offset)
    program.add(rows[slopes.row], slopes.data * scale[slopes.col], variable[slopes.col])
    price = VIOLATION_PRICE / 10 if program.elastic else CUT_PRICE  # the intact net comes first
    missed_pu = planes.excess_at(formulation.start_state).clip(min=0)
    slacks = program.variables(missed_pu, low=0.0, price=price)
    program.add(rows, -1.0, slacks)
    program.has_cuts = True
    if cuts.proximal_weight.any():
        at = column.searchsorted(cuts.column)
        anchor, weight = (cuts.anchor - offset[at]) / scale[at], cuts.proximal_weight
        _add_proximal_term(program, variable[at], anchor, weight * scale[at] ** 2)
    return CutRows(rows, slacks, planes.by_load)


def _add_proximal_term(program: Program, variable: Ints, anchor: Floats, weight: Floats) -> None:
    """The moves are variables, since the expanded square of a short move is lost in rounding."""
    moves = program.variables(np.zeros(len(anchor)))
    rows = program.rows(len(anchor), anchor, anchor)
    program.add(rows, 1.0, variable)
    program.add(rows, -1.0, moves)
    row = program.rows(1)
    program.add(row, -1.0, program.variables(np.zeros(1), price=1.0))
    program.add(row.repeat(len(moves)), weight, moves, moves)
