"""compare_losses: a dispatch under each loss model, put through the AC load flow."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from ceed_pp.analysis.loss_comparison import LossComparison
from ceed_pp.analysis.settling import ac_task, derived_at, in_the_network, settled
from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, warn
from ceed_pp.losses.choice import checked_formula
from ceed_pp.losses.derivation import derive_at_stored_point
from ceed_pp.losses.formula import NO_LOSS, LossFormula
from ceed_pp.nets.reading import Net
from ceed_pp.nets.roster import Roster
from ceed_pp.nets.stored_coefficients import has_stored, read_stored
from ceed_pp.option_checks import check_count
from ceed_pp.options import PAPER_MODE, DispatchOptions, Options
from ceed_pp.progress import progress_bar
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Judge
from ceed_pp.search.sampling import sample_states
from ceed_pp.search.task import Task
from ceed_pp.solving import audited, solve


def compare_losses(
    net: Net, *, samples: int = 5000, progress: bool = False, **options: Unpack[DispatchOptions]
) -> LossComparison:
    """Dispatch under each loss model, and put each dispatch through the AC load flow.

    The models are "none", "stored" (if the net has coefficients), "derived" (at the net's
    operating point), "settled" (derived again at its own dispatch) and "ac".

    Args:
        samples: how many random dispatches measure each formula's error.
        options: those of `dispatch`, except `losses`. A formula knows neither network limits nor
            voltages, so here `network_limits` and `optimize_voltage` are False unless given: all
            models then have the same constraints. Breached limits are listed either way.
    """
    faults = Faults()
    check_count("samples", samples, 1, faults)
    chosen = Options.read({**PAPER_MODE, **options}, faults, set_here=("losses",))
    task = ac_task(net, chosen, faults)
    with progress_bar("loss models", 3, progress) as bar:
        optimum = solve(task, chosen)
        bar.update()
        formulas = _formulas(task, task.system.grid.roster(net), optimum, chosen)
        bar.update()
        judge = Judge(task)
        dispatches = {}
        in_network = {}
        for model, formula in {"none": NO_LOSS, **formulas}.items():
            own = replace(chosen, losses="none" if model == "none" else "kron")
            dispatches[model] = solve(task.with_formula(formula), own)
            flow = in_the_network(judge, dispatches[model].units["p_mw"].to_numpy())
            in_network[model] = audited(task, flow, chosen.as_data())
        dispatches["ac"] = in_network["ac"] = optimum
        sampled = _sample(task, formulas, optimum.units["p_mw"].to_numpy(), samples, chosen)
    return LossComparison(dispatches, in_network, sampled, samples - len(sampled))


def _formulas(
    task: Task, roster: Roster, optimum: DispatchResult, options: Options
) -> dict[str, LossFormula]:
    formulas = {}
    if has_stored(roster):
        formulas["stored"] = checked_formula(task.system, read_stored(roster))
    if (task.solver and task.solver.base_converged) or np.isnan(optimum.loss_mw):
        derived = derive_at_stored_point(roster, task.system.grid)
    else:
        warn(
            "the stored operating point does not converge, so B is first derived at the AC optimum"
        )
        derived = derived_at(task, optimum._details.candidate)
    formulas["derived"] = LossFormula.of(derived, roster.keys)
    formulas["settled"] = LossFormula.of(settled(task, options, derived), roster.keys)
    return formulas


def _sample(
    task: Task, formulas: dict[str, LossFormula], optimum_mw: Floats, count: int, options: Options
) -> pd.DataFrame:
    """Outputs are drawn evenly within their limits and balanced; set points stay as stored."""
    judge = Judge(replace(task, optimize_voltage=False, network_limits=False), options.threads)
    parts = []
    for states in sample_states(judge, count, optimum_mw, np.random.default_rng(options.seed)):
        p_mw = states[:, : task.layout.q]
        wind_mw = p_mw[:, task.system.units.is_wind].sum(axis=1)
        losses = {model: formula.loss_mw(p_mw) for model, formula in formulas.items()}
        parts.append(
            pd.DataFrame({"wind_mw": wind_mw, "ac": states[:, task.layout.loss], **losses})
        )
    return pd.concat(parts, ignore_index=True)
