"""wind_risk: what the power that is really available does to a dispatch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.analysis.audit import states_from, with_controls_of
from ceed_pp.analysis.risk_statistics import SPREAD, RiskStatistics
from ceed_pp.api import model_as_data
from ceed_pp.common import sizes
from ceed_pp.common.checks import check_count, check_number
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.columns import SET_POINTS
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.options import Options, WindModel
from ceed_pp.problem.building import Purpose, build_problem
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.rules.wind_risk import PowerSampler, WindScenarios
from ceed_pp.results import storage, text
from ceed_pp.results.caveats import caveats_of
from ceed_pp.results.result import DispatchResult

RESERVE_CONFIDENCE = 0.95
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
            "wind above set point": "is curtailed" if self.options["curtail"] else "is fed in",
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
    correlation: float | ArrayLike = WindModel.correlation,
    balancing: str = WindModel.balancing,
    curtail: bool = WindModel.curtail,
    confidence: float = RESERVE_CONFIDENCE,
    seed: int = Options.seed,
    threads: int = Options.threads,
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
        curtail: farms deliver no more than their set point. By default they feed in all they have.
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
    model = {"correlation": correlation, "balancing": balancing, "curtail": curtail}
    options = {"seed": seed, "threads": threads}
    options["branch_limit"] = result.options.get("branch_limit", "current")
    return RiskRun(net, samples, model, options, confidence).of(result, progress)


class RiskRun:
    """All that can be checked before there is a dispatch is checked when this is made."""

    def __init__(
        self,
        net: Net,
        samples: int,
        model: dict[str, Any],
        options: dict[str, Any],
        confidence: float = RESERVE_CONFIDENCE,
    ) -> None:
        """`model` has the keywords of a `WindModel`, and `options` some of a dispatch."""
        self.net, self.samples, self.confidence = net, samples, confidence
        faults = Faults()
        check_count("samples", samples, 2, faults)
        with faults.collecting():
            self._model = WindModel(**model)
        check_number("confidence", confidence, faults, above=0, most=1)
        self._options = Options.read(options, faults)
        self._problem = build_problem(net, self._options, faults, Purpose.AUDIT)
        sizes.check_result_bytes("option samples", 8 * len(SPREAD) * samples, "Take fewer samples")
        units = self._problem.system.units
        if not (self._problem.flow_solver and units.is_uncertain.any()):
            remedy = "Use a net with branches, and add a farm with create_wind_farm"
            raise option_error("net", "wind risk needs a network and a wind farm", remedy)
        PowerSampler(units.sources, self._model.correlation)  # checks the correlation

    def of(self, result: DispatchResult, progress: bool) -> WindRisk:
        statistics = self._sample(result, progress)
        outcomes = statistics.outcomes()
        change_mw = outcomes["thermal_change_mw"]
        spread = outcomes.describe(percentiles=[0.05, 0.5, 0.95]).drop("count")
        return WindRisk(
            breaches=statistics.breaches(),
            breach_probability=statistics.insecure_samples / self.samples,
            diverged_probability=float(change_mw.isna().mean()),
            reserve_up_mw=_at_least_zero(change_mw.quantile(self.confidence)),
            reserve_down_mw=_at_least_zero(-change_mw.quantile(1 - self.confidence)),
            spread=spread.T.rename_axis("quantity"),
            farms=statistics.farms(),
            samples=self.samples,
            confidence=self.confidence,
            options=model_as_data(self._model) | {"seed": self._options.seed},
            caveats=caveats_of(self._problem, None, None, []),
        )

    def _sample(self, result: DispatchResult, progress: bool) -> RiskStatistics:
        problem = with_controls_of(result, self.net, self._problem)
        rng = np.random.default_rng(self._options.seed)
        scenarios = WindScenarios(self._model, problem, self._options.threads, 0, rng)
        planned = _planned(scenarios.evaluator, result)
        statistics = RiskStatistics(problem, planned.state, self.samples)
        with progress_bar("wind samples", self.samples, progress) as bar:
            for available_mw, solved in scenarios.fresh_blocks(planned, self.samples):
                statistics.add(available_mw, solved.states)
                bar.update(len(available_mw))
        return statistics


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
