"""LossComparison: Kron's loss formula against the Newton-Raphson load flow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags
from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.result_text import ASSUMED

WIND_BANDS = 5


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
        """Whether the dispatch with AC losses is."""
        return self.dispatches["ac"].feasible

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per model. `excess_cost` is its true cost less that of the AC optimum.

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
            rows[model] = {
                "predicted_loss_mw": planned.loss_mw,
                "true_loss_mw": actual.loss_mw,
                "slack_extra_mw": extra_mw,
                "predicted_cost": planned.cost,
                "true_cost": true_cost,
                "excess_cost": true_cost + actual.carbon_cost - optimum.cost - optimum.carbon_cost,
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
            "caveats": self.dispatches["ac"].caveats,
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
        findings = [f"{model}: {_finding(row)}" for model, row in others.iterrows()]
        worst = others["slack_extra_mw"].drop("none").abs().max()
        adding = (others["added_breaches"].drop("none") > 0).sum()
        title = (
            f"Kron's formula misses the true loss of its dispatch by up to {worst:.3f} MW; "
            f"{adding} of {len(others) - 1} formulas breach a limit that the AC dispatch keeps"
        )
        if np.isnan(worst):
            title = "No dispatch by Kron's formula has a load flow"
        optimum = self.dispatches["ac"]
        if (shared := len(optimum.violations)) and optimum.feasible:
            findings.append(
                f"ac: breaches {_limits(shared)} itself, since network limits are not enforced in "
                "this comparison; these are no fault of a formula"
            )
        drawn = f"{len(self.samples)} sampled dispatches"
        if self.diverged_samples:
            drawn += f" ({self.diverged_samples} more have no load flow)"
        worst_breaches = self.violations.sort_values("added", ascending=False, kind="stable")
        worst_breaches = worst_breaches.groupby("model", sort=False).head(8)
        return [
            text.Section(title, findings, notes=optimum.caveats),
            text.Section(
                "The AC dispatch is not feasible either", list(self.dispatches["ac"].causes)
            ),
            text.Section(ASSUMED, list(optimum.assumptions)),
            text.Section("Each model's dispatch in the AC network", self.table),
            text.Section(
                f"Error of each formula (its loss less the AC loss), over {drawn}", self.errors
            ),
            text.Section("The same by wind output", self.errors_by_wind),
            text.Section("Breached limits", worst_breaches, 40),
        ]


def _finding(row: pd.Series) -> str:
    if np.isnan(row.true_loss_mw):
        return "its dispatch has no load flow"
    side = "below" if row.excess_cost < 0 else "above"
    return (
        f"predicts {row.predicted_loss_mw:.3f} MW of loss, and the network loses "
        f"{row.true_loss_mw:.3f} MW; the true cost is {abs(row.excess_cost):.3f} per hour "
        f"{side} the AC optimum, and it breaches {_limits(row.added_breaches)} that AC keeps"
    )


def _limits(count: int) -> str:
    return f"{count} limits" if count > 1 else f"{count or 'no'} limit"


def _error_statistics(samples: pd.DataFrame) -> pd.DataFrame:
    error = samples.drop(columns=["wind_mw", "ac"]).sub(samples["ac"], axis=0)
    statistics = {
        "bias_mw": error.mean(),
        "rms_mw": (error**2).mean() ** 0.5,
        "worst_mw": error.abs().max(),
        "samples": error.count(),
    }
    return pd.DataFrame(statistics).rename_axis("model")
