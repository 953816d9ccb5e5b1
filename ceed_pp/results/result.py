"""DispatchResult: what `dispatch` and `evaluate` return."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.io.files import PathLike
from ceed_pp.network.tables import Net
from ceed_pp.results import result_files, storage, text
from ceed_pp.results.applying import apply_set_points
from ceed_pp.results.point import PointResult
from ceed_pp.results.result_text import dispatch_sections
from ceed_pp.solvers.relaxations.lower_bound import OPTIMAL_GAP, LowerBound
from ceed_pp.solvers.strategy import StopReason


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DispatchResult(PointResult, storage.Saveable):
    """A dispatch and the verdict on it. Costs are per hour, and emissions in t/h.

    Attributes:
        cost: fuel and wind cost; NaN unless every unit has a cost.
        emission: NaN unless every thermal unit has emission data.
        loss_mw: generation less load, under the loss model named in `losses`.
        feasible: every enforced limit holds, also after `outages` and within `risk`.
        causes: why it is not feasible, as sentences.
        objective: the value that was minimised.
        balance_error_mw: generation less load and loss.
        losses: "ac", "kron" or "none".
        swarm_cost: the cost of the swarm's own answer, before refinement.
        swarm_objective: its objective.
        swarm_feasible: whether it is feasible.
        history: the objective of the best candidate after each iteration. It can rise while no
            candidate is feasible.
        price_penalty_factor: the cost per tonne that the combined objective uses.
        emission_price: what the objective would gain per t/h more under `emission_cap`.
        options: the options of the call, as plain data.
        stop_reason: why the search ended, such as "converged" or "interrupted".
    """

    cost: float
    emission: float
    loss_mw: float
    feasible: bool
    causes: tuple[str, ...]
    objective: float
    balance_error_mw: float
    losses: str
    swarm_cost: float
    swarm_objective: float
    swarm_feasible: bool
    history: Floats
    price_penalty_factor: float
    emission_price: float
    options: dict[str, Any]
    stop_reason: str
    _details: Any

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the search, so that this is only the best dispatch so far."""
        return self.stop_reason == StopReason.INTERRUPTED

    @property
    def quantities(self) -> "pd.Series[float]":
        """By name: cost, each pollutant, redispatch, loss, voltage_deviation, l_index and yours.

        One is NaN if the net lacks its data, or if it needs a load flow and none was solved.
        """
        return pd.Series(self._details.quantities, dtype=float).rename_axis("quantity")

    @property
    def price_penalty_factors(self) -> "pd.Series[float]":
        """By pollutant, the cost per tonne that the combined objective uses."""
        return pd.Series(self._details.price_penalty_factors, dtype=float).rename_axis("pollutant")

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local optima that the refinement met, best first.

        Each has its objective, cost, emission and loss_mw.
        """
        return self._table("optima")

    @property
    def security_cost(self) -> float | None:
        """What the options `outages` and `risk` add to the objective, per hour."""
        return self._details.security_cost

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The data that were assumed for the net's units and not given, as sentences."""
        return tuple(self._details.assumptions)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the verdict rests on, as sentences on missing limits or outages left out."""
        return tuple(self._details.caveats)

    @property
    def carbon_cost(self) -> float:
        """The emission at the option `carbon_price`, per hour. It is not part of `cost`."""
        return price * self.emission if (price := self.options.get("carbon_price")) else 0.0

    @property
    def proven_optimal(self) -> bool:
        """Whether the lower bound shows that no dispatch is better by more than 0.01 %."""
        return self.gap is not None and self.gap <= OPTIMAL_GAP

    @property
    def lower_bound(self) -> float | None:
        """No feasible dispatch has a lower objective. It is computed when first asked for."""
        bound: LowerBound = self._details.bound
        return bound.value

    @property
    def bound_reason(self) -> str:
        """How the bound was proved, or why there is none."""
        bound: LowerBound = self._details.bound
        return bound.reason

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|: at most this share can still be saved."""
        bound: LowerBound = self._details.bound
        return bound.gap_of(self.objective)

    def to_dict(self) -> dict[str, Any]:
        return result_files.as_document(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return result_files.as_sheets(self)

    def _sections(self) -> list[text.Section]:
        return dispatch_sections(self)

    def _report_sections(self) -> list[text.Section]:
        return dispatch_sections(self, for_report=True)

    def _write_inputs(self, net: Net) -> None:
        apply_set_points(net, self._table("set_points"), self.controls)


def load_result(path: PathLike) -> DispatchResult:
    """Read a dispatch that `DispatchResult.save` or `--out` wrote.

    Args:
        path: a JSON file.

    Returns:
        The result, with all its tables.

    Raises:
        InputError: if the file is no saved dispatch, is damaged, or is of a later format version.
    """
    return DispatchResult(**result_files.read_fields(path))
