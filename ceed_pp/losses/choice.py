"""Which loss formula, if any, the option `losses` stands for on a net."""

import numpy as np

from ceed_pp.errors import option_error
from ceed_pp.losses.derivation import check_one_island, derive_at_stored_point
from ceed_pp.losses.formula import NO_LOSS, LossFormula
from ceed_pp.model.system import System
from ceed_pp.nets.coefficients import KronCoefficients, coefficients_error
from ceed_pp.nets.roster import Roster
from ceed_pp.nets.stored_coefficients import has_stored, read_stored


def loss_formula(
    system: System, roster: Roster, losses: str | KronCoefficients
) -> LossFormula | None:
    """None for AC losses, which a net without branches cannot have."""
    if isinstance(losses, KronCoefficients):
        return checked_formula(system, losses)
    if losses == "ac" and system.grid.has_branches:
        return None
    if losses != "none" and has_stored(roster):
        return checked_formula(system, read_stored(roster))
    if losses != "kron":
        return NO_LOSS
    if not system.grid.has_branches:
        problem = "the net has neither stored coefficients nor branches to derive them from"
        raise option_error("losses", problem, "Give a B matrix (--b-matrix)")
    return LossFormula.of(derive_at_stored_point(roster, system.grid), roster.keys)


def checked_formula(system: System, coefficients: KronCoefficients) -> LossFormula:
    """A per-unit matrix taken as per MW gives a hundred times the loss."""
    check_one_island(system.grid)
    formula = LossFormula.of(coefficients, system.units.keys)
    sign = system.units.sign
    demand_mw = system.island_demand_mw.sum()
    low_mw, high_mw = np.sort(system.likely_window_mw * sign[:, None], axis=1).T
    level = np.clip((demand_mw - low_mw.sum()) / ((high_mw - low_mw).sum() or 1.0), 0, 1)
    loss_mw = formula.loss_mw(sign * (low_mw + level * (high_mw - low_mw)))
    if demand_mw > 0 and loss_mw > demand_mw / 2:
        problem = (
            f"they give {loss_mw:.4g} MW of loss for {demand_mw:.4g} MW of load, "
            "as if B were in per unit"
        )
        remedy = "Give B per MW: divide a per-unit B by its base in MVA, and multiply B00 by it"
        raise coefficients_error(problem, remedy)
    return formula
