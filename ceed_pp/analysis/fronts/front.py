"""Front: the non-dominated dispatches of a sweep, and their best compromise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.analysis.fronts.geometry import convex_corners, non_dominated, satisfaction
from ceed_pp.common.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.io.tables.headers import distinct_names
from ceed_pp.network.columns import SET_POINTS
from ceed_pp.network.fuels import UNKNOWN
from ceed_pp.network.tables import unit_keys
from ceed_pp.problem.quantities import IN_EVERY_RESULT, described
from ceed_pp.results import storage, text
from ceed_pp.results.digits import number
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.result_text import ASSUMED, marked, with_unit
from ceed_pp.results.stacks import Stack, stack_of
from ceed_pp.solvers.strategy import StopReason

REFERENCE_MARGIN = 0.1  # of each objective's span, beyond the front's worst value
MOST_SHOWN_POINTS = 25
ABATEMENT = ["pollutant", "point", "avoided_t_per_h", "extra_cost"]
ABATEMENT += ["mean_cost_per_t", "marginal_cost_per_t"]


@dataclass(frozen=True, repr=False, eq=False)
class Front(storage.Saveable, text.Readable):
    """The feasible, non-dominated dispatches of a sweep, by rising first objective.

    If no dispatch is feasible, the front is empty and `compromise` is one that breaches limits.

    Attributes:
        results: a full dispatch for each row of `points`.
        swept: every dispatch of the sweep in its order, dominated and infeasible ones too.
        price_penalty_factor: the cost per tonne of emission in `total_cost`.
        interrupted: whether Ctrl-C ended the sweep, so that points are missing.
        objectives: the names of its two to four quantities.
        remarks: why it is a single point, or has gaps or too few points, as sentences.
    """

    results: tuple[DispatchResult, ...]
    swept: tuple[DispatchResult, ...]
    price_penalty_factor: float
    interrupted: bool = False
    objectives: tuple[str, ...] = ("cost", "emission")
    remarks: tuple[str, ...] = ()

    @property
    def stop_reason(self) -> str:
        """Why the sweep ended: "converged" if each point's search did, or else the gravest."""
        of_sweep = StopReason.INTERRUPTED if self.interrupted else None
        # A solve in a gap, which has no swarm and so no history, may well find nothing feasible.
        counted = [result for result in self.swept if len(result.history) or result in self.results]
        return StopReason.first_of(of_sweep, *(result.stop_reason for result in counted)).value

    @property
    def feasible(self) -> bool:
        """Whether the front has a point."""
        return bool(self.results)

    @cached_property
    def points(self) -> pd.DataFrame:
        """A column for each objective, then cost, emission, loss_mw, total_cost and satisfaction.

        `weight` and columns such as `emission_cap` tell how each point was found.
        """
        cost, emission, loss_mw = _goals_of(self.results, list(IN_EVERY_RESULT)).T
        options = [result.options for result in self.results]
        caps = pd.DataFrame([given.get("caps") or {} for given in options], dtype=float)
        return pd.DataFrame(
            {
                **dict(zip(self.objectives, self._goals.T, strict=True)),
                "cost": cost,
                "emission": emission,
                "loss_mw": loss_mw,
                "total_cost": cost + self.price_penalty_factor * emission,
                "satisfaction": satisfaction(self._goals, self._goals),
                **{
                    name: np.array([given[name] for given in options], dtype=float)
                    for name in ("weight", "emission_cap")
                },
                **{f"{name}_cap": column for name, column in caps.items()},
            }
        )

    @property
    def compromise(self) -> DispatchResult:
        """The point whose fuzzy memberships have the largest sum."""
        if not self.results:
            return self.swept[0]
        return self.results[int(np.argmax(self.points["satisfaction"]))]

    @property
    def msd(self) -> float:
        """The compromise's mean satisfactory degree: the mean of its memberships."""
        return float(self.points["satisfaction"].max())

    @property
    def total_cost(self) -> float:
        """The compromise's cost, plus its emission at the price penalty factor."""
        return self.compromise.cost + self.price_penalty_factor * self.compromise.emission

    @cached_property
    def abatement(self) -> pd.DataFrame:
        """What a tonne avoided costs, for each pollutant that is an objective beside the cost.

        A row is a `point` that is cleaner than every cheaper one. `avoided_t_per_h`, `extra_cost`
        and `mean_cost_per_t` count from the cheapest, `marginal_cost_per_t` from the row before.
        With more objectives, most points also pay for those, so only the convex hull is listed.
        """
        if not ("cost" in self.objectives and self.results):
            return pd.DataFrame([], columns=ABATEMENT)
        rows = []
        for pollutant in self._pollutants:
            goals = self.points[["cost", pollutant]].sort_values(["cost", pollutant])
            goals = goals[non_dominated(goals.to_numpy())]
            if len(self.objectives) > 2:
                goals = goals.iloc[convex_corners(goals.to_numpy())]
            cost, emitted = goals.to_numpy().T
            extra, avoided = cost - cost[0], emitted[0] - emitted
            per_t = extra[1:] / avoided[1:], np.diff(extra) / np.diff(avoided)
            by_point = zip(goals.index[1:], avoided[1:], extra[1:], *per_t, strict=True)
            rows += [(pollutant, *row) for row in by_point]
        return pd.DataFrame(rows, columns=ABATEMENT)

    @cached_property
    def fuel_mix(self) -> pd.DataFrame:
        """The MW of each fuel at each objective's least and at the compromise.

        Where no fuel is known, it has the units in place of fuels.
        """
        if not self.results:
            return pd.DataFrame()
        chosen = self._ends_and_compromise
        if (self.compromise.units["fuel"] != UNKNOWN).any():
            return pd.DataFrame({label: result.by_fuel["p_mw"] for label, result in chosen.items()})
        outputs = {label: result.units["p_mw"].to_numpy() for label, result in chosen.items()}
        return pd.DataFrame(outputs, pd.Index(self._unit_names, name="unit"))

    @property
    def reference_point(self) -> tuple[float, ...]:
        """The value of each objective up to which `hypervolume` is measured."""
        if not self.results:
            return (np.nan,) * len(self.objectives)
        worst = self._goals.max(axis=0) + REFERENCE_MARGIN * np.ptp(self._goals, axis=0)
        return tuple(worst.tolist())

    @property
    def hypervolume(self) -> float:
        """The volume that the front dominates, up to `reference_point`."""
        return self.hypervolume_to(self.reference_point)

    def hypervolume_to(self, reference_point: ArrayLike) -> float:
        """The volume that the front dominates, to compare fronts.

        Args:
            reference_point: the value of each objective up to which it is measured.

        Returns:
            The volume, in the product of the objectives' units.

        Raises:
            InputError: if the point has another number of values than the front has objectives.
        """
        import moocore  # only a hypervolume pays for the import

        if np.shape(reference_point) != (len(self.objectives),):
            remedy = f"Give one for each of {', '.join(self.objectives)}"
            raise option_error("reference_point", "it has the wrong number of values", remedy)
        return float(moocore.hypervolume(self._goals, ref=reference_point)) if self.results else 0.0

    @cached_property
    def _goals(self) -> Floats:
        return _goals_of(self.results, self.objectives)

    @property
    def _ends_and_compromise(self) -> dict[str, DispatchResult]:
        ends = zip(self.objectives, self._goals.argmin(axis=0), strict=True)
        chosen = {f"least {name}": self.results[point] for name, point in ends}
        return chosen | {"compromise": self.compromise}

    @property
    def _stack(self) -> Stack:
        p_mw = {at: result.units["p_mw"] for at, result in self._ends_and_compromise.items()}
        return stack_of(pd.DataFrame(p_mw).T, self.compromise.units.assign(name=self._unit_names))

    @property
    def _curtailed_mw(self) -> "pd.Series[float]":
        return pd.Series({at: best.curtailed_mw for at, best in self._ends_and_compromise.items()})

    @property
    def _pollutants(self) -> list[str]:
        return [name for name in self.objectives if name in self.compromise.price_penalty_factors]

    @property
    def _unit_names(self) -> list[str]:
        return distinct_names(self.compromise.units["name"], unit_keys(self.compromise.units))

    def _unit_of(self, objective: str) -> str:
        return described(objective, self._pollutants).rate_unit

    def to_dict(self) -> dict[str, Any]:
        names = (
            "feasible",
            "objectives",
            "remarks",
            "msd",
            "total_cost",
            "hypervolume",
            "reference_point",
            "price_penalty_factor",
            "points",
            "abatement",
            "fuel_mix",
            "stop_reason",
        )
        whole = {
            "caveats": list(self.compromise.caveats),
            "compromise": self.compromise.to_dict(),
            "dispatches": storage.plain([result.units for result in self.results]),
        }
        return storage.document("front", {name: getattr(self, name) for name in names}) | whole

    def _tables(self) -> dict[str, pd.DataFrame]:
        table = self.points
        for column in SET_POINTS if self.compromise.losses == "ac" else ("p_mw",):
            rows = [result.units[column].to_numpy() for result in self.results]
            names = [f"{name}.{column}" for name in self._unit_names]
            table = table.join(pd.DataFrame(rows, columns=names))
        further = {"abatement": self.abatement, "fuel_mix": self.fuel_mix}
        tables = {"points": table, "compromise": self.compromise.units}
        return tables | {name: table for name, table in further.items() if len(table)}

    def _sections(self) -> list[text.Section]:
        if not self.results:
            return self.compromise._sections()
        compromise = self.compromise
        title = f"Feasible: {len(self.results)} of {len(self.swept)} dispatches lie on the front"
        notes = (*self.remarks, *compromise.caveats)
        shown = [*self.objectives, "cost", "emission"]
        shown += [] if "loss" in self.objectives else ["loss_mw"]
        shown += ["total_cost"] if {"cost", "emission"} <= set(self.objectives) else []
        points = self.points[[*dict.fromkeys(shown), "satisfaction"]].rename_axis("point")
        units = {name: self._unit_of(name) for name in self.objectives}
        mix = self._stack.net_mw.T.rename_axis("source")
        return [
            text.Section(marked(title, self.interrupted), self._figures(), notes=notes),
            text.Section(ASSUMED, list(compromise.assumptions)),
            text.Section("Points", points, MOST_SHOWN_POINTS, units=units, is_series=True),
            text.Section(
                "Cost per tonne avoided", self.abatement, MOST_SHOWN_POINTS, is_series=True
            ),
            text.Section(
                "MW at the ends and at the compromise", mix, units=dict.fromkeys(mix, "MW")
            ),
            compromise._unit_section("Units at the compromise"),
        ]

    def _figures(self) -> dict[str, str]:
        def in_words(goals: Floats) -> str:
            values = zip(self.objectives, goals, strict=True)
            return ", ".join(f"{name} {with_unit(at, self._unit_of(name))}" for name, at in values)

        ends = zip(self.objectives, self._goals[self._goals.argmin(axis=0)], strict=True)
        figures = {
            f"least {name}": in_words(goals) for name, goals in ends if len(self.results) > 1
        }
        figures["best compromise"] = in_words(_goals_of([self.compromise], self.objectives)[0])
        if {"cost", "emission"} <= set(self.objectives):
            price = number(self.price_penalty_factor)
            figures["its total cost"] = f"{number(self.total_cost)}, with emission at {price} per t"
        reference = "; ".join(map(number, self.reference_point))
        return figures | {
            "its MSD": number(self.msd),
            "hypervolume": f"{number(self.hypervolume)}, up to ({reference})",
        }


def _goals_of(results: Sequence[DispatchResult], names: Sequence[str]) -> Floats:
    """Shape (results, names)."""
    values = [
        getattr(result, IN_EVERY_RESULT[name])
        if name in IN_EVERY_RESULT
        else result._details.quantities[name]
        for result in results
        for name in names
    ]
    return np.array(values, dtype=float).reshape(-1, len(names))
