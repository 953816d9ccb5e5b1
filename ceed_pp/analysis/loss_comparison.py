"""Kron's loss formula against the Newton-Raphson load flow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, option_error, option_fault, warn
from ceed_pp.losses.choice import loss_formula
from ceed_pp.losses.derivation import check_one_island, derive, derive_at_stored_point
from ceed_pp.losses.formula import NO_LOSS, LossFormula
from ceed_pp.model.grid_checks import check_grid
from ceed_pp.model.recent_grids import read_grid
from ceed_pp.nets.coefficients import KronCoefficients, arrays_for
from ceed_pp.nets.reading import Net, check_is_net
from ceed_pp.nets.roster import Roster
from ceed_pp.nets.stored_coefficients import has_stored
from ceed_pp.option_checks import check_count, check_switch
from ceed_pp.options import DispatchOptions, Options
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Candidate, Judge
from ceed_pp.search.sampling import sample_states
from ceed_pp.search.task import Task
from ceed_pp.solving import audited, find, solve

MOST_SETTLING_ROUNDS = 40
SETTLED_MW = 1e-5  # of the base power
WIND_BANDS = 5


def kron_coefficients(
    net: Net, *, settle: bool = False, **options: Unpack[DispatchOptions]
) -> KronCoefficients:
    """Derive B, B0 and B00 from the net's load flow. They are exact at its operating point.

    Args:
        settle: dispatch with the coefficients, derive them again at that dispatch, and repeat until
            it no longer moves. This needs cost data.
        options: those of `dispatch`, for the dispatches of `settle`.
    """
    check_is_net(net)
    faults = Faults()
    check_switch("settle", settle, faults)
    chosen = Options.read(options, faults, set_here=("losses",))
    if settle:
        task = _ac_task(net, chosen, faults)
        return _settle(
            task, chosen, derive_at_stored_point(task.system.grid.roster(net), task.system.grid)
        )
    faults.extend(
        option_fault(name, "it has an effect only with settle=True", "Add that, or leave it out")
        for name in options
    )
    check_grid(net, faults)
    faults.raise_any()
    grid = read_grid(net)
    return derive_at_stored_point(grid.roster(net), grid)


def _ac_task(net: Net, options: Options, faults: Faults) -> Task:
    task = prepare(net, options, faults)
    if not task.solver:
        raise option_error(
            "net",
            "it has no branches, so there is no AC loss to compare with",
            "Use a case with a network",
        )
    check_one_island(task.system.grid)
    return task


def _with_formula(task: Task, formula: LossFormula) -> Task:
    return replace(task, solver=None, formula=formula, network_limits=False, optimize_voltage=False)


def _formula(task: Task, given: KronCoefficients) -> LossFormula:
    return LossFormula(*arrays_for(given, task.system.units.keys))


def _in_the_network(task: Task, p_mw: Floats) -> Candidate:
    """The AC flow of outputs at the net's own set points. The slack makes up the difference."""
    state = replace(task, optimize_voltage=False).stored_state.copy()
    state[: task.layout.q] = p_mw
    return Judge(task).one_as_given(state)


def _settle(task: Task, options: Options, current: KronCoefficients) -> KronCoefficients:
    system, count = task.system, task.layout.q
    at_mw, damping, last_move_mw = None, 1.0, np.inf
    for _ in range(MOST_SETTLING_ROUNDS):
        p_mw = find(_with_formula(task, _formula(task, current)), options)[2].state[:count]
        if at_mw is not None:
            move_mw = np.abs(p_mw - at_mw).max()
            if move_mw < SETTLED_MW * system.grid.base_mva:
                return current
            damping = damping / (2 if move_mw > 0.9 * last_move_mw else 1)
            last_move_mw = move_mw
            p_mw = at_mw + damping * (p_mw - at_mw)
        flow = _in_the_network(task, p_mw)
        if np.isinf(flow.violation):
            break
        at_mw = flow.state[:count]
        current = derive(
            system.grid,
            system.units.keys,
            system.unit_node,
            at_mw,
            flow.state[count : 2 * count],
            flow.voltage,
        )
    warn(
        "the loss coefficients did not settle, so those of the last "
        "dispatch with a load flow are returned"
    )
    return current


@dataclass(frozen=True, repr=False, eq=False)
class LossComparison(storage.Saveable, text.Readable):
    """What each loss model promises, and what the network does with its dispatch.

    Attributes:
        dispatches: by model, the dispatch that it leads to.
        in_network: by model, the AC load flow of that dispatch, with the slack making up the rest.
        samples: random balanced dispatches: `wind_mw`, the AC loss `ac`, and each formula's loss.
        diverged_samples: how many more were drawn, but have no load flow.
    """

    dispatches: dict[str, DispatchResult]
    in_network: dict[str, DispatchResult]
    samples: pd.DataFrame
    diverged_samples: int

    @property
    def feasible(self) -> bool:
        return self.dispatches["ac"].feasible

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per model. `excess_cost` is its true cost less that of the AC optimum."""
        optimum = self.dispatches["ac"]
        rows = {}
        for model, planned in self.dispatches.items():
            actual = self.in_network[model]
            has_flow = not np.isnan(actual.loss_mw)
            extra_mw = (actual.units["p_mw"] - planned.units["p_mw"]).sum() if has_flow else np.nan
            true_cost = actual.cost if has_flow else np.nan
            rows[model] = {
                "predicted_loss_mw": planned.loss_mw,
                "true_loss_mw": actual.loss_mw,
                "slack_extra_mw": extra_mw,
                "predicted_cost": planned.cost,
                "true_cost": true_cost,
                "excess_cost": true_cost - optimum.cost,
                "breached_limits": len(actual.violations),
                "feasible": actual.feasible,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The limits that each model's dispatch breaches in the network."""
        parts = {model: result.violations for model, result in self.in_network.items()}
        return pd.concat(parts, names=["model", None]).droplevel(1)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """Each formula's loss less the AC loss over the samples: bias, RMS and worst, in MW."""
        return _error_statistics(self.samples)

    @cached_property
    def errors_by_wind(self) -> pd.DataFrame:
        """The same in bands of total wind output. Empty without wind."""
        wind_mw = self.samples["wind_mw"]
        if not wind_mw.max() > wind_mw.min():
            return pd.DataFrame()
        edges = np.linspace(wind_mw.min(), wind_mw.max(), WIND_BANDS + 1)
        bands = self.samples.groupby(np.digitize(wind_mw, edges[1:-1]))
        parts = {(edges[band], edges[band + 1]): _error_statistics(rows) for band, rows in bands}
        return pd.concat(parts, names=["wind_from_mw", "wind_to_mw"])

    def to_dict(self) -> dict[str, Any]:
        tables = {name: table for name, table in self._tables().items() if name != "samples"}
        head = {
            "feasible": self.feasible,
            "options": self.dispatches["ac"].options,
            "diverged_samples": self.diverged_samples,
        }
        return storage.document("loss comparison", head | tables)

    def _tables(self) -> dict[str, pd.DataFrame]:
        units = pd.concat(
            {model: result.units for model, result in self.dispatches.items()},
            names=["model", None],
        ).droplevel(1)
        return {
            "models": self.table,
            "errors": self.errors,
            "errors_by_wind": self.errors_by_wind,
            "violations": self.violations,
            "units": units,
            "samples": self.samples,
        }

    def _sections(self) -> list[text.Section]:
        others = self.table.drop("ac")
        findings = [
            f"{model}: predicts {row.predicted_loss_mw:.3f} MW of loss, and the "
            f"network loses {row.true_loss_mw:.3f} MW; "
            f"the true cost is {abs(row.excess_cost):.3f} per hour "
            f"{'below' if row.excess_cost < 0 else 'above'} the AC optimum, "
            f"with {row.breached_limits or 'no'} limit{'s' * (row.breached_limits != 1)} breached"
            if np.isfinite(row.true_loss_mw)
            else f"{model}: its dispatch has no load flow"
            for model, row in others.iterrows()
        ]
        worst = others["slack_extra_mw"].drop("none").abs().max()
        breaching = (others["breached_limits"] > 0).sum()
        title = (
            f"Kron's formula misses the true loss of its dispatch by up to {worst:.3f} MW; "
            f"{breaching} of {len(others)} models' dispatches breach limits"
        )
        drawn = f"{len(self.samples)} sampled dispatches" + (
            f" ({self.diverged_samples} more have no load flow)" if self.diverged_samples else ""
        )
        return [
            text.Section(title, findings),
            text.Section(
                "The AC dispatch is not feasible either", list(self.dispatches["ac"].causes)
            ),
            text.Section("Each model's dispatch in the AC network", self.table),
            text.Section(f"Formula less AC loss, over {drawn}", self.errors),
            text.Section("The same by wind output", self.errors_by_wind),
            text.Section(
                "Breached limits", self.violations.groupby("model", sort=False).head(8), 40
            ),
        ]


def _error_statistics(samples: pd.DataFrame) -> pd.DataFrame:
    error = samples.drop(columns=["wind_mw", "ac"]).sub(samples["ac"], axis=0)
    statistics = {
        "bias_mw": error.mean(),
        "rms_mw": (error**2).mean() ** 0.5,
        "worst_mw": error.abs().max(),
        "samples": error.count(),
    }
    return pd.DataFrame(statistics).rename_axis("model")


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
    chosen = Options.read(
        {"network_limits": False, "optimize_voltage": False, **options},
        faults,
        set_here=("losses",),
    )
    task = _ac_task(net, chosen, faults)
    roster = task.system.grid.roster(net)
    with progress_bar("loss models", 3, progress) as bar:
        optimum = solve(task, chosen)
        bar.update()
        formulas = (
            {"stored": loss_formula(task.system, roster, "kron")} if has_stored(roster) else {}
        )
        derived = _first_derivation(task, roster, optimum)
        formulas |= {
            "derived": _formula(task, derived),
            "settled": _formula(task, _settle(task, chosen, derived)),
        }
        bar.update()
        dispatches = {
            model: solve(
                _with_formula(task, formula or NO_LOSS),
                replace(chosen, losses="none" if model == "none" else "kron"),
            )
            for model, formula in {"none": NO_LOSS, **formulas}.items()
        }
        in_network = {
            model: audited(
                task,
                _in_the_network(task, result.units["p_mw"].to_numpy()),
                chosen.as_data(),
                optimum.price_penalty_factor,
            )
            for model, result in dispatches.items()
        }
        sampled = _sample(task, formulas, optimum.units["p_mw"].to_numpy(), samples, chosen)
    return LossComparison(
        dispatches | {"ac": optimum}, in_network | {"ac": optimum}, sampled, samples - len(sampled)
    )


def _first_derivation(task: Task, roster: Roster, optimum: DispatchResult) -> KronCoefficients:
    system, units = task.system, optimum.units
    if (task.solver and task.solver.base_converged) or np.isnan(optimum.loss_mw):
        return derive_at_stored_point(roster, system.grid)
    warn("the stored operating point does not converge, so B is first derived at the AC optimum")
    voltage = optimum._details.candidate.voltage
    return derive(
        system.grid,
        roster.keys,
        system.unit_node,
        units["p_mw"].to_numpy(),
        units["q_mvar"].to_numpy(),
        voltage,
    )


def _sample(
    task: Task,
    formulas: dict[str, LossFormula | None],
    optimum_mw: Floats,
    count: int,
    options: Options,
) -> pd.DataFrame:
    """Outputs are drawn evenly within their limits and balanced; set points stay as stored."""
    fixed = replace(task, optimize_voltage=False, network_limits=False)
    parts = []
    for states in sample_states(
        Judge(fixed, options.threads), count, optimum_mw, np.random.default_rng(options.seed)
    ):
        p_mw = states[:, : task.layout.q]
        columns = {
            "wind_mw": p_mw[:, task.system.units.is_wind].sum(axis=1),
            "ac": states[:, task.layout.loss],
        }
        columns |= {
            model: KronCoefficients(*formula).loss_mw(p_mw)
            for model, formula in formulas.items()
            if formula
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
