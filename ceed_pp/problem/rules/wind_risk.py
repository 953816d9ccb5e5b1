"""A limit on the chance that the farms' true power makes an operating point breach any limit.

The chance is measured by Monte Carlo, with a load flow for each sample. `wind_risk` draws and
solves its samples here too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import option_error, some_of
from ceed_pp.network import sources
from ceed_pp.network.system import System
from ceed_pp.options import Options, RiskLimit, WindModel
from ceed_pp.problem.evaluator import OperatingPoint, Population
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import WHOLE_NET, Finding, Inputs
from ceed_pp.problem.rules.scenarios import ScenarioRule, Scenarios
from ceed_pp.problem.sensitivities import Slopes, linearise, through_references

CONFIDENCE = 0.99
BREACHES_IN_SEARCH = 800  # expected at the limit; so many give it a standard error of 3.5 %
MOST_SEARCH_VALUES = 2e8  # samples times limits, which a screen holds in 800 MB
CHECK_TIMES = 5  # as many samples as the search has, so that the check adds little to its error
CURTAILMENT = "curtailment (curtail=True, or --curtail), so that its set point caps a farm"


class MeasuredRisk(NamedTuple):
    probability: float
    low: float  # its confidence interval, by Clopper and Pearson
    high: float
    samples: int
    breached_most: tuple[str, ...]


@dataclass(frozen=True)
class ChanceConstraint(ScenarioRule):
    limit: RiskLimit

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        limit, units = inputs.options.risk, inputs.problem.system.units
        if not limit:
            return None
        if not units.is_uncertain.any():
            raise option_error("risk", "the net has no farm", "Add one with create_wind_farm")
        PowerSampler(units.sources, limit.correlation)  # checks the correlation
        return cls(limit)

    def scenarios(
        self, problem: DispatchProblem, threads: int, rng: np.random.Generator
    ) -> "WindScenarios":
        return WindScenarios(self.limit, problem, threads, self._search_samples(problem), rng)

    def check(self, answer: Answer, options: Options) -> Iterator[Finding]:
        """The limit is met if the upper end of the interval meets it."""
        most = self.limit.probability
        for period, point in enumerate(answer.points):
            if np.isfinite(point.violation):
                risk = self._measure(self.limit, answer, period, options)
                causes = self._causes(risk, answer, period, options) if risk.high > most else ()
                yield Finding(self, period, *WHOLE_NET, "risk", risk.high, most, causes, risk)

    def _causes(
        self, risk: MeasuredRisk, answer: Answer, period: int, options: Options
    ) -> tuple[str, str]:
        remedies = ["wider limits there", "smaller farms", "a higher limit on risk"]
        if self.limit.balancing == "slack":
            remedies.insert(0, "balancing='headroom'")
        if not self.limit.curtail:
            curtailed = self._measure(replace(self.limit, curtail=True), answer, period, options)
            if curtailed.high < risk.low:
                remedies.insert(0, CURTAILMENT)
        return (
            f"No dispatch was found with a risk of at most {100 * self.limit.probability:g} %. "
            f"This one breaches a limit in {100 * risk.probability:.1f} % of samples, "
            f"most often {some_of(risk.breached_most) or 'by having no load flow'}.",
            f"What would help: {'; '.join(remedies)}.",
        )

    def _search_samples(self, problem: DispatchProblem) -> int:
        wanted = BREACHES_IN_SEARCH / self.limit.probability
        return int(min(wanted, MOST_SEARCH_VALUES / len(problem.limits.et)))

    def _measure(
        self, model: WindModel, answer: Answer, period: int, options: Options
    ) -> MeasuredRisk:
        """On samples that no search has seen."""
        problem = answer.horizon.periods[period]
        rng = np.random.default_rng([options.seed, 2, period])
        count = CHECK_TIMES * self._search_samples(problem)
        scenarios = WindScenarios(model, problem, options.threads, 0, rng)
        failed, by_limit = 0, np.zeros(len(scenarios.limits))
        for _, solved in scenarios.fresh_blocks(answer.points[period], count):
            is_breached = scenarios.excess_pu(solved.states) > scenarios.tolerance_pu
            failed += int((is_breached.any(axis=1) | np.isinf(solved.violation)).sum())
            by_limit += is_breached.sum(axis=0)
        tail = (1 - CONFIDENCE) / 2
        low = betaincinv(failed, count - failed + 1, tail) if failed else 0.0
        high = betaincinv(failed + 1, count - failed, 1 - tail) if failed < count else 1.0
        limits, worst = problem.limits, np.argsort(-by_limit, kind="stable")
        names = dict.fromkeys(map(limits.label, scenarios.limits[worst[by_limit[worst] > 0]]))
        return MeasuredRisk(failed / count, float(low), float(high), count, tuple(names)[:3])


class _Share(NamedTuple):
    """How an island's thermal units make up its farms' deviation. Arrays have a row per sample."""

    farms: Ints
    thermal: Ints
    room_mw: Floats  # of each thermal unit, in the direction that is needed
    used: Floats  # (samples, 1): the share of that room which the deviation asks for


class WindScenarios(Scenarios):
    """Its states hold the cost of the thermal units alone, since the farms' is an expectation."""

    def __init__(
        self,
        model: WindModel,
        problem: DispatchProblem,
        threads: int,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._system, self._rng = model, problem.system, rng
        units = problem.system.units
        self._farms = np.flatnonzero(units.is_uncertain)
        self._sampler = PowerSampler(units.sources, model.correlation)
        self._available_mw = self._sampler.available_mw(rng, count)
        curves = units.curves._replace(source=np.zeros_like(units.curves.source))
        thermal_only = replace(problem, system=problem.system.with_units(curves=curves))
        super().__init__(thermal_only, threads, count, counts_under_wind(problem))

    def solve(self, point: OperatingPoint, scenarios: Ints) -> Population:
        return self._solve(point, self._available_mw[scenarios])

    def fresh_blocks(
        self, point: OperatingPoint, count: int
    ) -> Iterator[tuple[Floats, Population]]:
        """So many further samples in batches: the farms' available power, and the solved states."""
        for rows in self.evaluator.block_sizes(count):
            available_mw = self._sampler.available_mw(self._rng, rows)
            yield available_mw, self._solve(point, available_mw)

    def _solve(self, point: OperatingPoint, available_mw: Floats) -> Population:
        states = np.tile(point.state, (len(available_mw), 1))
        most_mw = point.state[self._farms] if self._model.curtail else np.inf
        states[:, self._farms] = np.minimum(available_mw, most_mw)
        for share in self._shares(point, states):
            states[:, share.thermal] += share.room_mw * share.used.clip(0, 1)
        return self.evaluator.evaluate(states, point.voltage)

    def _shares(self, point: OperatingPoint, states: Floats) -> Iterator[_Share]:
        """Only with balancing by headroom. The slack takes whatever is left."""
        if self._model.balancing == "headroom":
            for island in np.unique(self._system.unit_island[self._farms]):
                yield _share_by_headroom(self._system, island, point.state, states)

    def linearise(self, point: OperatingPoint, scenarios: Ints, watched: Ints) -> Slopes:
        """A sample's set points follow from the planned outputs, among them the slacks'."""
        solved, problem = self.solve(point, scenarios), self.evaluator.problem
        assert solved.flows
        by_state, by_load = linearise(self.evaluator, solved.states, solved.flows.voltage, watched)
        is_curtailed = np.zeros((len(scenarios), 1, problem.layout.q), dtype=bool)
        delivered_mw = solved.states[:, self._farms]
        is_curtailed[:, 0, self._farms] = delivered_mw < self._available_mw[scenarios]
        by_state[..., self._farms] *= is_curtailed[..., self._farms]
        for farms, thermal, room_mw, used in self._shares(point, solved.states):
            # An output moves by room * used, where used is the farms' shortfall over all room.
            total_mw = room_mw.sum(axis=1, keepdims=True)
            per_mw = np.divide(1, total_mw, out=np.zeros_like(used), where=(used > 0) & (used < 1))
            by_output = by_state[..., thermal]
            by_shortfall = by_output @ (room_mw * per_mw)[..., None]
            by_state[..., farms] += by_shortfall * ~is_curtailed[..., farms]
            by_state[..., thermal] += used.clip(0, 1)[:, None] * (by_shortfall - by_output)
        return through_references(self.evaluator, point, Slopes(by_state, by_load))


def _share_by_headroom(system: System, island: int, planned: Floats, states: Floats) -> _Share:
    is_here = system.unit_island == island
    farms = np.flatnonzero(is_here & system.units.is_uncertain)
    thermal = np.flatnonzero(is_here & system.units.is_thermal)
    shortfall_mw = (planned[farms] - states[:, farms]).sum(axis=1, keepdims=True)
    down_mw, up_mw = system.likely_window_mw[thermal].T - planned[thermal]
    room_mw = np.where(shortfall_mw > 0, up_mw.clip(min=0), down_mw.clip(max=0))
    total_mw = room_mw.sum(axis=1, keepdims=True)
    used = np.divide(shortfall_mw, total_mw, out=np.zeros_like(total_mw), where=total_mw != 0)
    return _Share(farms, thermal, room_mw, used)


def counts_under_wind(problem: DispatchProblem) -> Flags:
    """Of its limits. Balancing is a passing state within the hour, so zones do not count.

    Nor do the limits on a farm's output, which the weather decides.
    """
    limits, farms = problem.limits, np.flatnonzero(problem.system.units.is_uncertain)
    is_of_farm = np.isin(limits.bounds.column, farms)
    return ~is_of_farm & ~np.isin(limits.limit, ("prohibited_zone", "balance_mw"))


class PowerSampler:
    """Draws the power of each uncertain source. A Gaussian copula ties them together."""

    def __init__(self, farms: Floats, correlation: float | ArrayLike) -> None:
        self.farms = farms
        values, vectors = np.linalg.eigh(_as_matrix(correlation, len(farms)))
        if values[0] < -1e-10:
            problem = "no wind can be correlated like that (it is not positive semidefinite)"
            raise option_error("correlation", problem, "Weaken the negative entries")
        self._mixing = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T

    def available_mw(self, rng: np.random.Generator, rows: int) -> Floats:
        normal = rng.standard_normal((rows, len(self.farms))) @ self._mixing
        return sources.available_mw(self.farms, normal)


def _as_matrix(correlation: float | ArrayLike, size: int) -> Floats:
    remedy = (
        "Give a number from -1 to 1, "
        f"or a symmetric {size} by {size} matrix with ones on its diagonal"
    )
    try:
        given = np.asarray(correlation, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise option_error("correlation", "it is not numeric", remedy) from error
    matrix = np.where(np.eye(size), 1.0, given) if given.ndim == 0 else given
    fits = matrix.shape == (size, size) and (np.abs(given) <= 1).all()
    if not (fits and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise option_error("correlation", "it is no correlation between these farms", remedy)
    return matrix
