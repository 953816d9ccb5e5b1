"""DispatchResult: what `dispatch` and `evaluate` return."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ceed_pp.arrays import Floats
from ceed_pp.bounds.proof import Bound
from ceed_pp.files.paths import PathLike
from ceed_pp.nets.reading import Net
from ceed_pp.results import storage, text
from ceed_pp.results.applying import apply_set_points, warn_of_stored_options
from ceed_pp.results.result_file import read_result, result_tables, result_to_dict
from ceed_pp.results.summary import dispatch_sections


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DispatchResult(storage.Saveable, text.Readable):
    """A dispatch and the verdict on it. Costs are per hour, and emissions in t/h.

    Attributes:
        cost: fuel and wind cost.
        emission: NaN unless every thermal unit has emission data.
        loss_mw: generation less load, under the loss model named in `losses`.
        feasible: every enforced limit holds.
        causes: why it is not feasible, as sentences.
        objective: the value that was minimised.
        balance_error_mw: generation less load and loss.
        swarm_cost, swarm_objective, swarm_feasible: the search's own answer, before refinement.
        history: the objective of the best candidate after each iteration. It can rise while no
            candidate is feasible.
        price_penalty_factor: the cost per tonne that the combined objective uses.
        emission_price: what the objective would gain per t/h more under `emission_cap`.
        options: the options of the call, as plain data.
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
    _details: Any  # live `Details`, or the tables and bound of a result that was loaded

    @property
    def units(self) -> pd.DataFrame:
        """et, element, name, p_mw, q_mvar, vm_pu, cost and emission of each unit."""
        return self._table("units")

    @property
    def wind(self) -> pd.DataFrame:
        """Each farm's schedule, expected shortfall and surplus, cost by part, and data."""
        return self._table("wind")

    @property
    def violations(self) -> pd.DataFrame:
        """Every breached limit, worst first: et, element, limit, value, bound, excess, enforced."""
        return self._table("violations")

    @property
    def binding(self) -> pd.DataFrame:
        """The enforced limits that the dispatch stands at."""
        return self._table("binding")

    @property
    def buses(self) -> pd.DataFrame:
        """By bus: vm_pu, va_degree, price_per_mwh and marginal_emission_t_per_mwh.

        The last two are the change in cost and emission per extra MW of load, once the dispatch
        has adjusted. Where they are NaN, `price_reason` says why.
        """
        return self._table("buses")

    @property
    def price_reason(self) -> str:
        """Why prices are NaN at supplied buses. It is empty if all of them have one."""
        return str(self._details.price_reason)

    @property
    def branches(self) -> pd.DataFrame:
        """Loading and limit of each rated branch, under the chosen `branch_limit` rule."""
        return self._table("branches")

    @property
    def lower_bound(self) -> float | None:
        """No feasible dispatch has a lower objective. It is proved when first asked for."""
        bound: Bound = self._details.bound
        return bound.value

    @property
    def bound_reason(self) -> str:
        """How the bound was proved, or why there is none."""
        bound: Bound = self._details.bound
        return bound.reason

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|: at most this share can still be saved."""
        if self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / (abs(self.objective) or 1.0)

    def apply(self, net: Net) -> None:
        """Write the set points to `net`. With AC losses, a plain runpp then shows this state."""
        apply_set_points(net, self._table("set_points"))
        if self.losses == "ac" and net.get("user_pf_options"):
            warn_of_stored_options(net, self)

    def to_dict(self) -> dict[str, Any]:
        return result_to_dict(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return result_tables(self)

    def _sections(self) -> list[text.Section]:
        return dispatch_sections(self)

    def _table(self, name: str) -> pd.DataFrame:
        table: pd.DataFrame = getattr(self._details, name)
        return table


def load_result(path: PathLike) -> DispatchResult:
    """Read a result that `DispatchResult.save` or `--out` wrote as JSON."""
    return DispatchResult(**read_result(path))
