"""Kron's formula as arrays in unit order, and its value in kernels."""

from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.kernels import subkernel
from ceed_pp.nets.coefficients import KronCoefficients, arrays_for
from ceed_pp.nets.reading import UnitKey


class LossFormula(NamedTuple):
    """Kron's coefficients in unit order, with B symmetric. Empty arrays mean no loss."""

    b_per_mw: Floats
    b0: Floats
    b00_mw: float

    @classmethod
    def of(cls, coefficients: KronCoefficients, keys: list[UnitKey]) -> "LossFormula":
        return cls(*arrays_for(coefficients, keys))

    def loss_mw(self, p_mw: Floats) -> Floats:
        return KronCoefficients(*self).loss_mw(p_mw)


NO_LOSS = LossFormula(np.zeros((0, 0)), np.zeros(0), 0.0)


@subkernel
def marginal_loss(formula: LossFormula, state: Floats, unit: int) -> float:
    slope = formula.b0[unit]
    for other in range(len(formula.b0)):
        slope += 2.0 * formula.b_per_mw[unit, other] * state[other]
    return float(slope)


@subkernel
def formula_loss_mw(formula: LossFormula, state: Floats) -> float:
    loss_mw = formula.b00_mw
    for unit in range(len(formula.b0)):
        loss_mw += 0.5 * (marginal_loss(formula, state, unit) + formula.b0[unit]) * state[unit]
    return loss_mw
