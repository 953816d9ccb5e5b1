"""Proposes dispatches on other pieces, from a network model that is linear near a solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ceed_pp.arrays import Floats, Ints
from ceed_pp.objectives.curves import CURVATURE, VALUE, curve_terms
from ceed_pp.refine.knapsack import Item, best_combinations
from ceed_pp.refine.local import Solution
from ceed_pp.refine.pieces import AT_EDGE_MW, allowed_pieces, corners_mw
from ceed_pp.search.judge import Judge

SAMPLES = 400  # per unit
MOST_INNER_POINTS = 24  # of those, how many in convex stretches enter the dynamic programme
PROBE_MW = 1e-4  # of the base power
LEAST_WEIGHT = 0.05
BALANCE_SLACK_MW = 1e-7
EXACT_WORK, SHAKEN_WORK = 8_000_000, 50_000
PER_CLOSING_UNIT = 3
SHAKE = 0.1  # errors are between this share of a unit's ripple and all of it

Regret = Callable[[Floats], Floats]


class _Profile(NamedTuple):
    """A unit's objective, at samples and as a function."""

    samples_mw: Floats
    values: Floats
    is_corner: np.ndarray
    is_convex: np.ndarray
    value_at: Callable[[Floats], Floats]


class Proposer:
    """The dynamic programmes of all islands, around one solution."""

    def __init__(self, judge: Judge, around: Solution) -> None:
        system = judge.task.system
        self._here_mw, weight, surplus_mw = _linear_balance(judge, around)
        is_priced = around.point.is_optimal and not around.problem.formulation.elastic
        price = around.unit_price if is_priced else 0 * weight
        blend = np.array(judge.task.blend) + [0.0, around.emission_price if is_priced else 0.0]
        is_free = system.units.is_free
        self._islands = []
        for island in np.unique(system.unit_island[is_free]):
            units = np.flatnonzero(is_free & (system.unit_island == island))
            # What a price holds beyond the island's common one is congestion, which a unit earns.
            congestion = price[units] - np.median(price[units] / weight[units]) * weight[units]
            profiles = [
                _profile(judge, unit, blend, earned, self._here_mw[unit])
                for unit, earned in zip(units.tolist(), congestion, strict=True)
            ]
            target = weight[units] @ self._here_mw[units] - surplus_mw[island]
            self._islands.append(
                _Island(
                    units,
                    weight[units],
                    target,
                    profiles,
                    _regrets(profiles, weight[units], target),
                )
            )

    def best(self, incumbent_mw: Floats | None, margin: float) -> list[Floats]:
        """The outputs that the model likes best, up to `margin` above the incumbent."""
        ranked = []
        for island in self._islands:
            most_regret = np.inf
            if incumbent_mw is not None:
                most_regret = margin + sum(
                    regret(incumbent_mw[[unit]])[0]
                    for unit, regret in zip(island.units, island.regrets, strict=True)
                )
            base_mw = self._here_mw if incumbent_mw is None else incumbent_mw
            ranked += list(
                enumerate(island.solve(island.regrets, most_regret, EXACT_WORK, base_mw))
            )
        return [p_mw for _, p_mw in sorted(ranked, key=lambda entry: entry[0])]

    def shaken(self, rng: np.random.Generator) -> list[Floats]:
        """The best outputs of a model with random errors, since the model has real ones too."""
        island = self._islands[rng.integers(len(self._islands))]
        strength = SHAKE ** rng.random()
        regrets = [
            _shake(*each, strength, rng)
            for each in zip(island.profiles, island.regrets, strict=True)
        ]
        return island.solve(regrets, np.inf, SHAKEN_WORK, self._here_mw)


class _Island(NamedTuple):
    units: Ints
    weight: Floats
    target: float
    profiles: list[_Profile]
    regrets: list[Regret]

    def solve(
        self, regrets: list[Regret], most_regret: float, work: int, base_mw: Floats
    ) -> list[Floats]:
        items = [
            _item(*each, most_regret)
            for each in zip(self.profiles, self.weight, regrets, strict=True)
        ]
        proposals = []
        for _, outputs in best_combinations(
            items, self.target, most_regret, PER_CLOSING_UNIT, work
        ):
            proposals.append(base_mw.copy())
            proposals[-1][self.units] = outputs
        return proposals


def _shake(profile: _Profile, regret: Regret, strength: float, rng: np.random.Generator) -> Regret:
    corners = profile.samples_mw[profile.is_corner]
    errors = (
        strength
        * np.quantile(regret(profile.samples_mw), 0.25)
        * rng.exponential(size=len(corners))
    )
    return lambda p_mw: regret(p_mw) + np.interp(p_mw, corners, errors)


def _linear_balance(judge: Judge, around: Solution) -> tuple[Floats, Floats, Floats]:
    """(outputs, what one more MW from each adds to its island's surplus, the surpluses)."""
    system, layout, start = judge.task.system, judge.task.layout, around.candidate
    count = len(system.units)
    sign = system.units.sign
    step_mw = PROBE_MW * system.grid.base_mva
    states = np.tile(start.state, (count, 1))
    states[np.arange(count), np.arange(count)] += step_mw
    loss_mw = judge.as_given(states, start.voltage).states[:, layout.loss]
    weight = sign * np.maximum(
        np.nan_to_num(1 - sign * (loss_mw - start.state[layout.loss]) / step_mw, nan=1.0),
        LEAST_WEIGHT,
    )
    return start.state[:count], weight, start.state[layout.balances]


def _profile(judge: Judge, unit: int, blend: Floats, earned: float, here_mw: float) -> _Profile:
    task = judge.task
    curves = task.system.units.curves
    window_mw = task.system.likely_window_mw[unit]
    pieces = allowed_pieces(task, unit, window_mw, corners_mw(task, unit, True))

    def value_at(p_mw: Floats) -> Floats:
        piece = pieces[np.maximum(np.searchsorted(pieces[:, 0], p_mw + BALANCE_SLACK_MW) - 1, 0)]
        is_allowed = (p_mw >= piece[:, 0] - BALANCE_SLACK_MW) & (
            p_mw <= piece[:, 1] + BALANCE_SLACK_MW
        )
        values = np.full(len(p_mw), np.inf)
        values[is_allowed] = (
            curve_terms(curves, unit, p_mw[is_allowed])[:, :, VALUE] @ blend
            - earned * p_mw[is_allowed]
        )
        return values

    samples_mw = np.unique(
        np.concatenate(
            [pieces.ravel(), np.linspace(window_mw[0], window_mw[1], SAMPLES), [here_mw]]
        )
    )
    samples_mw = samples_mw[np.isfinite(value_at(samples_mw))]
    is_convex = curve_terms(curves, unit, samples_mw)[:, :, CURVATURE] @ blend > 0
    # A network limit can hold a unit between corners, so where it stands now counts as one.
    is_held = task.network_limits and np.abs(pieces - here_mw).min() > AT_EDGE_MW
    is_corner = np.isin(samples_mw, pieces) | ((samples_mw == here_mw) & is_held)
    return _Profile(samples_mw, value_at(samples_mw), is_corner, is_convex, value_at)


def _regrets(profiles: list[_Profile], weight: Floats, target: float) -> list[Regret]:
    """Any price of the balance gives the same optimum; the Lagrangian dual's prunes most."""
    values = np.concatenate([profile.values for profile in profiles])
    shares = np.concatenate(
        [each * profile.samples_mw for each, profile in zip(weight, profiles, strict=True)]
    )
    starts = np.cumsum([0, *(len(profile.values) for profile in profiles[:-1])])

    def floors(price: float) -> Floats:
        return np.minimum.reduceat(values - price * shares, starts)

    steepest = 2 * max(
        np.ptp(profile.values) / (np.ptp(profile.samples_mw) * abs(each))
        for each, profile in zip(weight, profiles, strict=True)
    )
    steepest = steepest or 1.0
    price = (
        steepest
        * minimize_scalar(
            lambda share: -floors(share * steepest).sum() - share * steepest * target,
            bounds=(-1, 1),
            options={"xatol": 1e-7},
        ).x
    )

    def regret_of(profile: _Profile, share: float, floor: float) -> Regret:
        return lambda p_mw: profile.value_at(p_mw) - price * share * p_mw - floor

    return [regret_of(*each) for each in zip(profiles, weight, floors(price), strict=True)]


def _item(profile: _Profile, weight: float, regret: Regret, most_regret: float) -> Item:
    regrets = regret(profile.samples_mw)
    is_kept = profile.is_corner & (regrets <= most_regret)
    inner = np.flatnonzero(profile.is_convex & ~profile.is_corner & (regrets <= most_regret))
    is_kept[inner[:: len(inner) // MOST_INNER_POINTS + 1]] = True
    is_kept[np.argmin(regrets)] = True
    return Item(
        weight, profile.samples_mw[is_kept], regrets[is_kept], profile.samples_mw[[0, -1]], regret
    )
