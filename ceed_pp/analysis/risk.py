"""wind_risk: what the power that is really available does to a dispatch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.analysis.audit import states_from, with_controls_of
from ceed_pp.analysis.risk_statistics import SPREAD, RiskStatistics
from ceed_pp.common import sizes
from ceed_pp.common.checks import check_choice, check_count, check_number, check_switch
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.columns import SET_POINTS
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.options import Options
from ceed_pp.problem.building import Purpose, build_problem
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.wind_sampling import PowerSampler, balanced_states
from ceed_pp.results import storage, text
from ceed_pp.results.caveats import caveats_of
from ceed_pp.results.result import DispatchResult

BALANCING = {
    "headroom": "thermal units in the farm's island share the deviation by their "
    "room to move; the slack takes the rest",
    "slack": "the slack takes the whole deviation",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WindRisk(storage.Saveable, text.Readable):
    """What sampled wind does to a dispatch.

    Attributes:
        breaches: each limit that any sample breaches, with its `probability`.
        breach_probability: that at least one limit is breached, or the load flow diverges.
        diverged_probability: that the load flow diverges.
        reserve_up_mw: the rise in the other units' output, change of loss included, that is not
            exceeded with probability `confidence`.
        reserve_down_mw: the same for their fall.
        spread: mean, standard deviation and quantiles of wind, that change, loss and cost.
        farms: sampled mean shortfall and surplus with their errors, beside the closed form.
        samples: how many were solved.
        confidence: as it was asked for.
        options: the other options of the call.
        caveats: what these chances rest on, as sentences.
    """

    breaches: pd.DataFrame
    breach_probability: float
    diverged_probability: float
    reserve_up_mw: float
    reserve_down_mw: float
    spread: pd.DataFrame
    farms: pd.DataFrame
    samples: int
    confidence: float
    options: dict[str, Any]
    caveats: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return storage.document("wind risk", vars(self))

    def _tables(self) -> dict[str, pd.DataFrame]:
        summary = [
            (name, value) for name, value in vars(self).items() if isinstance(value, int | float)
        ]
        return {
            "breaches": self.breaches,
            "risk": pd.DataFrame(summary, columns=["figure", "value"]),
            "spread": self.spread,
            "farms": self.farms,
        }

    def _sections(self) -> list[text.Section]:
        reserve = f"{self.reserve_up_mw:.2f} MW up, {self.reserve_down_mw:.2f} MW down"
        figures = {
            "balancing": BALANCING[self.options["balancing"]],
            "wind above schedule": "is curtailed" if self.options["curtail"] else "is fed in",
            "any limit breached": f"{100 * self.breach_probability:.2f} % of samples",
            "no load flow": f"{100 * self.diverged_probability:.2f} % of samples",
            f"reserve at {100 * self.confidence:g} %": reserve,
        }
        return [
            text.Section(f"Wind risk over {self.samples:,} samples", figures, notes=self.caveats),
            text.Section("Chance of each breach", self.breaches, text.MOST_LIMIT_ROWS),
            text.Section("Spread", self.spread),
            text.Section("Farms: sampled against closed form", self.farms),
        ]


def wind_risk(
    net: Net,
    result: DispatchResult,
    *,
    samples: int = 100_000,
    correlation: float | ArrayLike = 0.0,
    balancing: str = "headroom",
    curtail: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int = 1,
    progress: bool = False,
) -> WindRisk:
    """Sample the farms' wind, and solve each sample as an AC load flow. The net is not changed.

    Args:
        net: the net that was dispatched.
        result: from `dispatch` or `evaluate` on this net.
        samples: how many samples to solve.
        correlation: between the farms' wind, as one number or a matrix, in a Gaussian copula.
        balancing: "headroom": the thermal units in a farm's island share its deviation in
            proportion to their room to move that way. "slack": the slack takes all of it. Either
            way the slack covers the change in loss.
        curtail: farms deliver no more than their schedule. By default they feed in all they have.
        confidence: the probability with which the reported reserve suffices.
        seed: the seed of the samples.
        threads: threads for the load flows.
        progress: show a progress bar, if standard error is a terminal.

    Returns:
        The chance of each breach, the reserve needed in MW, and the spread of cost.

    Raises:
        InputError: if the net has no network or no farm, or the result is not of this net.
    """
    if not isinstance(result, DispatchResult):
        remedy = "Pass what dispatch or evaluate returned for one dispatch"
        raise option_error("result", "it is no result", remedy)
    run = RiskRun(
        net,
        samples,
        correlation=correlation,
        balancing=balancing,
        curtail=curtail,
        confidence=confidence,
        seed=seed,
        threads=threads,
        branch_limit=result.options.get("branch_limit", "current"),
    )
    return run.of(result, progress)


@dataclass
class RiskRun:
    """All that can be checked before there is a dispatch is checked when this is made."""

    net: Net
    samples: int
    correlation: float | ArrayLike = 0.0
    balancing: str = "headroom"
    curtail: bool = False
    confidence: float = 0.95
    seed: int = 0
    threads: int = 1
    branch_limit: str = "current"

    def __post_init__(self) -> None:
        faults = Faults()
        check_count("samples", self.samples, 2, faults)
        check_choice("balancing", self.balancing, BALANCING, faults)
        check_switch("curtail", self.curtail, faults)
        check_number("confidence", self.confidence, faults, above=0, most=1)
        given = {"branch_limit": self.branch_limit, "seed": self.seed, "threads": self.threads}
        self._problem = build_problem(self.net, Options.read(given, faults), faults, Purpose.AUDIT)
        result_bytes = 8 * len(SPREAD) * self.samples
        sizes.check_result_bytes("option samples", result_bytes, "Take fewer samples")
        units = self._problem.system.units
        if not (self._problem.flow_solver and units.is_uncertain.any()):
            remedy = "Use a net with branches, and add a farm with create_wind_farm"
            raise option_error("net", "wind risk needs a network and a wind farm", remedy)
        self._wind_units = np.flatnonzero(units.is_uncertain)
        self._sampler = PowerSampler(units.sources, self.correlation)

    def of(self, result: DispatchResult, progress: bool) -> WindRisk:
        statistics = self._sample(result, progress)
        outcomes = statistics.outcomes()
        change_mw = outcomes["thermal_change_mw"]
        spread = outcomes.describe(percentiles=[0.05, 0.5, 0.95]).drop("count")
        options = {name: getattr(self, name) for name in ("balancing", "curtail", "seed")}
        return WindRisk(
            breaches=statistics.breaches(),
            breach_probability=statistics.troubled / self.samples,
            diverged_probability=float(change_mw.isna().mean()),
            reserve_up_mw=_at_least_zero(change_mw.quantile(self.confidence)),
            reserve_down_mw=_at_least_zero(-change_mw.quantile(1 - self.confidence)),
            spread=spread.T.rename_axis("quantity"),
            farms=statistics.farms(),
            samples=self.samples,
            confidence=self.confidence,
            options=storage.plain({"correlation": np.asarray(self.correlation), **options}),
            caveats=caveats_of(self._problem, None, []),
        )

    def _sample(self, result: DispatchResult, progress: bool) -> RiskStatistics:
        problem = with_controls_of(result, self.net, self._problem)
        system = problem.system
        evaluator = Evaluator(_without_wind_cost(problem), self.threads)
        planned = _planned(evaluator, result)
        most_mw = planned.state[self._wind_units] if self.curtail else np.inf
        by_headroom = self.balancing == "headroom"
        statistics = RiskStatistics(problem, planned.state, self.samples)
        rng = np.random.default_rng(self.seed)
        with progress_bar("wind samples", self.samples, progress) as bar:
            for rows in evaluator.block_sizes(self.samples):
                available_mw = self._sampler.available_mw(rng, rows)
                delivered_mw = np.minimum(available_mw, most_mw)
                states = balanced_states(system, planned.state, delivered_mw, by_headroom)
                statistics.add(available_mw, evaluator.evaluate(states, planned.voltage).states)
                bar.update(rows)
        return statistics


def _without_wind_cost(problem: DispatchProblem) -> DispatchProblem:
    """In a sample, the wind costs what it does there, and not what is expected."""
    curves = problem.system.units.curves
    curves = curves._replace(source=np.zeros_like(curves.source))
    return replace(problem, system=problem.system.with_units(curves=curves))


def _planned(evaluator: Evaluator, result: DispatchResult) -> OperatingPoint:
    if unit_keys(result.units) != evaluator.problem.system.units.keys:
        remedy = "Pass the net that was dispatched"
        raise option_error("result", "its units are not those of the net", remedy)
    set_points = {column: result.units[column].to_numpy()[None] for column in SET_POINTS}
    planned = evaluator.evaluate_one(states_from(evaluator.problem, set_points)[0])
    if np.isinf(planned.violation):
        remedy = "Dispatch with AC losses first"
        raise option_error("result", "its own load flow does not converge", remedy)
    return planned


def _at_least_zero(value: float) -> float:
    """Never -0, which would be printed with its sign."""
    return 0.0 if value <= 0 else float(value)
