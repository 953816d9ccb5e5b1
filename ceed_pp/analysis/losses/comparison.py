"""LossComparison: Kron's loss formula against the Newton-Raphson load flow."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.losses import comparison_text
from ceed_pp.common.arrays import Flags
from ceed_pp.io.b_matrix import as_parts
from ceed_pp.network.loss_coefficients import KronCoefficients
from ceed_pp.network.tables import unit_keys
from ceed_pp.results import storage, text
from ceed_pp.results.caveats import TO_HOLD_ANGLE
from ceed_pp.results.result import DispatchResult
from ceed_pp.solvers.strategy import StopReason

WIND_BANDS = 5


@dataclass(frozen=True, repr=False, eq=False)
class LossComparison(storage.Saveable, text.Readable):
    """What each loss model promises, and what the network does with its dispatch.

    Attributes:
        dispatches: by model, its dispatch of the net's own load.
        in_network: by model, the AC load flow of that dispatch. The slack makes up the rest, and
            the other units do where it would leave its limits.
        samples: load flows around the dispatches, which the fit did not see: `wind_mw`, the AC
            loss `ac`, and each formula's loss.
        diverged_samples: how many more were drawn, but have no load flow.
        by_load: a row for each model and load: load_percent, load_mw, predicted_loss_mw,
            true_loss_mw, error_mw, error_percent, excess_cost, excess_emission, rebalanced_mw,
            added_breaches and added_limits. They are NaN at a load that is not `ac_feasible`,
            unless none is.
        by_island: each formula's worst error in each island, which is named by its slack's bus.
        penalty_factors: each unit's at the AC optimum, in a column for "ac" and for each formula.
        coefficients: by formula.
        remarks: sentences on how this net was compared. `caveats` includes them.
    """

    dispatches: dict[str, DispatchResult]
    in_network: dict[str, DispatchResult]
    samples: pd.DataFrame
    diverged_samples: int
    by_load: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_island: pd.DataFrame = field(default_factory=pd.DataFrame)
    penalty_factors: pd.DataFrame = field(default_factory=pd.DataFrame)
    coefficients: dict[str, KronCoefficients] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    @property
    def feasible(self) -> bool:
        """Whether the AC dispatch of the net's own load is, or without costs has a load flow."""
        optimum = self.dispatches["ac"]
        return optimum.feasible if self._has_costs else not np.isnan(optimum.loss_mw)

    @property
    def _has_costs(self) -> bool:
        return self.dispatches["ac"].stop_reason != StopReason.NOT_SEARCHED

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the comparison rests on, as sentences."""
        # The advice to hold the angles would not help here.
        of_ac = (caveat.removesuffix(TO_HOLD_ANGLE) for caveat in self.dispatches["ac"].caveats)
        return (*self.remarks, *of_ac)

    @property
    def losses_by_branch(self) -> pd.DataFrame:
        """Those of the AC dispatch, as in `DispatchResult.losses_by_branch`."""
        return self.dispatches["ac"].losses_by_branch

    @property
    def losses_by_level(self) -> pd.DataFrame:
        """The same by voltage level."""
        return self.dispatches["ac"].losses_by_level

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each model at the net's own load. `excess_cost` is its true cost less the AC optimum's.

        `added_breaches` counts the limits that it breaches and the AC optimum keeps. A row is
        `feasible` if it keeps all limits, whether or not they were enforced.
        """
        optimum = self.dispatches["ac"]
        rows = {}
        for model, planned in self.dispatches.items():
            actual = self.in_network[model]
            has_flow = not np.isnan(actual.loss_mw)
            extra_mw = (actual.units["p_mw"] - planned.units["p_mw"]).sum() if has_flow else np.nan
            true_cost = actual.cost if has_flow else np.nan
            excess_cost = true_cost + actual.carbon_cost - optimum.cost - optimum.carbon_cost
            rows[model] = {
                "predicted_loss_mw": planned.loss_mw,
                "true_loss_mw": actual.loss_mw,
                "slack_extra_mw": extra_mw,
                "predicted_cost": planned.cost,
                "true_cost": true_cost,
                "excess_cost": excess_cost if optimum.feasible else np.nan,
                "breached_limits": len(actual.violations),
                "added_breaches": int(self._is_added(actual.violations).sum()),
                "feasible": actual.violations.empty,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The limits that each model's dispatch breaches. `added` marks those that AC keeps."""
        parts = {model: result.violations for model, result in self.in_network.items()}
        table = pd.concat(parts, names=["model", None]).droplevel(1)
        return table.assign(added=self._is_added(table))

    def _is_added(self, violations: pd.DataFrame) -> Flags:
        breached, shared = (
            pd.MultiIndex.from_frame(table[["et", "element", "limit"]])
            for table in (violations, self.in_network["ac"].violations)
        )
        return ~breached.isin(shared)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """Each formula's loss less the AC loss over the samples: bias, RMS and worst, in MW.

        `rms_percent` is of their mean AC loss.
        """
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
            "caveats": self.caveats,
            "options": self.dispatches["ac"].options,
            "diverged_samples": self.diverged_samples,
        }
        keys = unit_keys(self.dispatches["ac"].units)
        formulas = {model: as_parts(formula, keys) for model, formula in self.coefficients.items()}
        return storage.document("loss comparison", head | tables) | {"coefficients": formulas}

    def _tables(self) -> dict[str, pd.DataFrame]:
        units = pd.concat(
            {model: result.units for model, result in self.dispatches.items()},
            names=["model", None],
        ).droplevel(1)
        return {
            "models": self.table,
            "by_load": self.by_load,
            "by_island": self.by_island,
            "penalty_factors": self.penalty_factors,
            "losses_by_level": self.losses_by_level,
            "losses_by_branch": self.losses_by_branch,
            "errors": self.errors,
            "errors_by_wind": self.errors_by_wind,
            "violations": self.violations,
            "units": units,
            "samples": self.samples,
        }

    def _sections(self) -> list[text.Section]:
        return comparison_text.sections(self)

    def _report_sections(self) -> list[text.Section]:
        *sections, breaches = self._sections()
        violations = self.violations.sort_values("added", ascending=False, kind="stable")
        by_load = text.Section("Each model by load", self.by_load, is_series=True)
        return [*sections, breaches._replace(body=violations), by_load]


def _error_statistics(samples: pd.DataFrame) -> pd.DataFrame:
    error = samples.drop(columns=["wind_mw", "ac"]).sub(samples["ac"], axis=0)
    statistics = {
        "bias_mw": error.mean(),
        "rms_mw": (error**2).mean() ** 0.5,
        "worst_mw": error.abs().max(),
        "samples": error.count(),
    }
    statistics["rms_percent"] = 100 * statistics["rms_mw"] / (abs(samples["ac"].mean()) or np.nan)
    return pd.DataFrame(statistics).rename_axis("model")
