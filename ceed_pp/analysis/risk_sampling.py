"""wind_risk: many sampled winds, each solved as an AC load flow."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp import sizes
from ceed_pp.analysis.balancing import balanced_states
from ceed_pp.analysis.risk import BALANCING, WindRisk
from ceed_pp.analysis.risk_tally import SPREAD, Tally
from ceed_pp.analysis.weather import Weather
from ceed_pp.audit.states import states_from
from ceed_pp.columns import SET_POINTS
from ceed_pp.errors import Faults, option_error
from ceed_pp.nets.reading import Net, unit_keys
from ceed_pp.option_checks import check_choice, check_count, check_number, check_switch
from ceed_pp.options import Options
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results import storage
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Candidate, Judge
from ceed_pp.search.task import Task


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
        result: from `dispatch` or `evaluate` on this net.
        correlation: between the farms' wind, as one number or a matrix, in a Gaussian copula.
        balancing: "headroom": the thermal units in a farm's island share its deviation in
            proportion to their room to move that way. "slack": the slack takes all of it. Either
            way the slack covers the change in loss.
        curtail: farms deliver no more than their schedule. By default they feed in all they have.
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
        self._task = prepare(self.net, Options.read(given, faults), faults)
        result_bytes = 8 * len(SPREAD) * self.samples
        sizes.check_result_bytes("option samples", result_bytes, "Take fewer samples")
        units = self._task.system.units
        if not (self._task.solver and units.is_wind.any()):
            remedy = "Use a net with branches, and add a farm with create_wind_farm"
            raise option_error("net", "wind risk needs a network and a wind farm", remedy)
        self._wind_units = np.flatnonzero(units.is_wind)
        self._weather = Weather(units.curves.wind[self._wind_units], self.correlation)

    def of(self, result: DispatchResult, progress: bool) -> WindRisk:
        tally = self._sample(result, progress)
        outcomes = tally.outcomes()
        change_mw = outcomes["thermal_change_mw"]
        spread = outcomes.describe(percentiles=[0.05, 0.5, 0.95]).drop("count")
        options = {name: getattr(self, name) for name in ("balancing", "curtail", "seed")}
        return WindRisk(
            breaches=tally.breaches(),
            breach_probability=tally.troubled / self.samples,
            diverged_probability=float(change_mw.isna().mean()),
            reserve_up_mw=_at_least_zero(change_mw.quantile(self.confidence)),
            reserve_down_mw=_at_least_zero(-change_mw.quantile(1 - self.confidence)),
            spread=spread.T.rename_axis("quantity"),
            farms=tally.farms(),
            samples=self.samples,
            confidence=self.confidence,
            options=storage.plain({"correlation": np.asarray(self.correlation), **options}),
        )

    def _sample(self, result: DispatchResult, progress: bool) -> Tally:
        system = self._task.system
        judge = Judge(_without_wind_cost(self._task), self.threads)
        planned = _planned(judge, result)
        most_mw = planned.state[self._wind_units] if self.curtail else np.inf
        by_headroom = self.balancing == "headroom"
        tally = Tally(self._task, planned.state, self.samples)
        rng = np.random.default_rng(self.seed)
        with progress_bar("wind samples", self.samples, progress) as bar:
            for rows in judge.block_sizes(self.samples):
                available_mw = self._weather.available_mw(rng, rows)
                delivered_mw = np.minimum(available_mw, most_mw)
                states = balanced_states(system, planned.state, delivered_mw, by_headroom)
                tally.add(available_mw, judge.as_given(states, planned.voltage).states)
                bar.update(rows)
        return tally


def _without_wind_cost(task: Task) -> Task:
    """In a sample, the wind costs what it does there, and not what is expected."""
    system = task.system
    return replace(task, system=system.with_farms(np.zeros_like(system.units.curves.wind)))


def _planned(judge: Judge, result: DispatchResult) -> Candidate:
    if unit_keys(result.units) != judge.task.system.units.keys:
        remedy = "Pass the net that was dispatched"
        raise option_error("result", "its units are not those of the net", remedy)
    set_points = {column: result.units[column].to_numpy()[None] for column in SET_POINTS}
    planned = judge.one_as_given(states_from(judge.task, set_points)[0])
    if np.isinf(planned.violation):
        remedy = "Dispatch with AC losses first"
        raise option_error("result", "its own load flow does not converge", remedy)
    return planned


def _at_least_zero(value: float) -> float:
    """Never -0, which would be printed with its sign."""
    return 0.0 if value <= 0 else float(value)
