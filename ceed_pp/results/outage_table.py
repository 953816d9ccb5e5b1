"""What each outage does to an operating point, as tables."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats, Ints, joined, rows_of, sum_by
from ceed_pp.common.outage_sets import label_of
from ceed_pp.errors import some_of
from ceed_pp.network.places import Places
from ceed_pp.options import OutageResponse
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.results.state_tables import identity_of

SECURE, BREACHES, DIVERGES = "secure", "breaches limits", "no load flow"
KINDS = ("no flow", "overload", "voltage", "lost load", "units' limits")  # the most severe first
NO_FLOW, OVERLOAD, VOLTAGE, LOST_LOAD, UNIT_LIMIT, HARMLESS = range(len(KINDS) + 1)
LIMIT_KEY = ["et", "element", "limit"]
LEAST_MOVE_MVA, LEAST_MOVE_PU = 1e-3, 1e-5  # of a listed action; less is the solver's rounding


class OutageTables(NamedTuple):
    outages: pd.DataFrame  # worst first; its index is the place in the list
    violations: pd.DataFrame  # each limit that each outage breaches, worst first
    advice: list[str]


class _Breaches(NamedTuple):
    outage: Ints
    limit: Ints  # a place in `Scenarios.limits`
    value: Floats
    bound: Floats
    excess_pu: Floats


def outage_tables(scenarios: OutageScenarios, point: OperatingPoint) -> OutageTables:
    """For all outages of the scenarios' rule, whether required or not."""
    listed, problem = scenarios.rule, scenarios.intact
    count, labels = len(listed.sets), np.array(list(map(label_of, listed.sets)), dtype=object)
    figures, breaches = _measured(scenarios, point)
    limits, has_flow = scenarios.evaluator.problem.limits, figures["converged"]
    rows, kinds = scenarios.limits[breaches.limit], _kinds_of_limits(scenarios)[breaches.limit]
    load_mw = problem.system.load_mw(point.state[problem.layout.unit_p])
    lost_mw = listed.lost_load_mw(problem.system.grid, load_mw)

    # By outage and kind, how severe it is. The first kind that it has is its own.
    severity = np.zeros((count, HARMLESS + 1))
    np.maximum.at(severity, (breaches.outage, kinds), breaches.excess_pu)
    severity[:, NO_FLOW], severity[:, LOST_LOAD] = ~has_flow, lost_mw
    severity[:, HARMLESS] = 1 + np.nan_to_num(figures["max_loading_percent"])
    kind, is_required = (severity > 0).argmax(axis=1), np.arange(count) < listed.required
    violation_pu = sum_by(breaches.outage, breaches.excess_pu, count)

    names: list[list[str]] = [[] for _ in range(count)]
    label = {row: limits.label(row) for row in np.unique(rows).tolist()}
    for outage, row in zip(breaches.outage.tolist(), rows.tolist(), strict=True):
        names[outage].append(label[row])
    single = [outage[0] if len(outage) == 1 else ("", NO_ELEMENT) for outage in listed.sets]
    verdict = np.select([~has_flow, violation_pu > 0], [DIVERGES, BREACHES], SECURE)
    circuits = listed.weakened
    table = {
        "outage": labels,
        "et": np.array([et for et, _ in single], dtype=object),
        "element": np.array([element for _, element in single], dtype=np.int64),
        **listed.places.columns(listed.sets),
        "verdict": verdict.astype(object),
        "kind": np.array([*KINDS, ""], dtype=object)[kind],
        "required": is_required,
        **figures,
        "lost_load_mw": lost_mw,
        "violation_pu": np.where(has_flow, violation_pu, np.nan),
        "breached_limits": np.array([some_of(listed, 3) for listed in names], dtype=object),
        "circuits_left": np.array([circuits.get(key, 1) - 1 for key in single], dtype=np.int64),
    }
    violations = {
        "outage": labels[breaches.outage],
        "et": limits.et.astype(object)[rows],
        "element": limits.element[rows],
        "limit": limits.limit.astype(object)[rows],
        "value": breaches.value,
        "bound": breaches.bound,
        "excess_pu": breaches.excess_pu,
        "kind": np.array(KINDS, dtype=object)[kinds],
    }
    worst_first = np.lexsort((-severity[np.arange(count), kind], kind, ~is_required))
    by_limit = np.bincount(
        breaches.limit[is_required[breaches.outage]], minlength=len(scenarios.limits)
    )
    return OutageTables(
        pd.DataFrame(table).iloc[worst_first], pd.DataFrame(violations), scenarios.advice(by_limit)
    )


def _measured(
    scenarios: OutageScenarios, point: OperatingPoint
) -> tuple[dict[str, np.ndarray], _Breaches]:
    """Each outage's figures, and its breaches, worst first. A branch stands at its worse end."""
    layout, grid = scenarios.intact.layout, scenarios.intact.system.grid
    limits, ends = scenarios.evaluator.problem.limits, grid.ends
    at_buses = layout.vm + np.setdiff1d(grid.bus_node, -1)
    parts, found, first = [], [], 0
    for solved in scenarios.blocks(point, np.arange(len(scenarios.rule.sets))):
        states, has_flow = solved.states, np.isfinite(solved.violation)
        states[~has_flow] = np.nan
        loading, vm_pu = states[:, layout.loadings], states[:, at_buses]
        highest = np.fmax.reduce(loading, axis=1)
        end = (loading == highest[:, None]).argmax(axis=1)
        parts.append((has_flow, highest, end, np.fmin.reduce(vm_pu, 1), np.fmax.reduce(vm_pu, 1)))
        excess_pu = scenarios.excess_pu(states)
        row, place = np.nonzero(excess_pu > scenarios.tolerance_pu)
        value, low, high = limits.reading(states, row, scenarios.limits[place])
        bound = np.where(np.isfinite(low), low, high)
        found.append(_Breaches(first + row, place, value, bound, excess_pu[row, place]))
        first += len(states)
    has_flow, highest, end, least_pu, most_pu = map(np.concatenate, zip(*parts, strict=True))
    most_loaded = map("{} {}".format, ends.et[end].tolist(), ends.element[end].tolist())
    figures = {
        "converged": has_flow,
        "max_loading_percent": highest,
        "most_loaded": np.where(has_flow, list(most_loaded), "").astype(object),
        "min_vm_pu": least_pu,
        "max_vm_pu": most_pu,
    }
    breaches = joined(*found)
    order = np.lexsort((-breaches.excess_pu, _kinds_of_limits(scenarios)[breaches.limit]))
    distinct, place = np.unique(breaches.limit, return_inverse=True)
    same_limit = np.unique(list(map(scenarios.label, distinct)), return_inverse=True)[1][place]
    _, kept = np.unique((breaches.outage * len(distinct) + same_limit)[order], return_index=True)
    return figures, rows_of(breaches, order[np.sort(kept)])


def _kinds_of_limits(scenarios: OutageScenarios) -> Ints:
    """A limit on a branch's angle counts as one on its loading."""
    layout, column = scenarios.intact.layout, scenarios.bounds.column
    is_of_unit = (column < layout.vm) | (column >= layout.q_margin)
    return np.select([is_of_unit, column < layout.loading], [UNIT_LIMIT, VOLTAGE], OVERLOAD)


def breached_limits(violations: pd.DataFrame, places: Places) -> pd.DataFrame:
    """Each limit once, with its worst outage and the number of outages that breach it."""
    keys = list(zip(*(violations[name].tolist() for name in LIMIT_KEY), strict=True))
    counts, first = Counter(keys), {key: at for at, key in reversed(list(enumerate(keys)))}
    worst = {
        name: cells.to_numpy()[[first[key] for key in counts]] for name, cells in violations.items()
    }
    return pd.DataFrame(
        {
            **{name: worst[name] for name in ("kind", *LIMIT_KEY)},
            **places.columns([key[:2]] for key in counts),
            "worst_outage": worst["outage"],
            **{name: worst[name] for name in ("value", "bound", "excess_pu")},
            "outages": np.array(list(counts.values()), dtype=np.int64),
        }
    )


def corrective_actions(scenarios: OutageScenarios, point: OperatingPoint) -> pd.DataFrame:
    """A row for each set point that an action moves from where the net's own response leaves it."""
    system, layout = scenarios.intact.system, scenarios.intact.layout
    units, outages = system.units, np.array(sorted(scenarios.actions), dtype=np.int64)
    unit = np.tile(np.arange(len(units)), 2)
    is_voltage = np.append(
        np.zeros(len(units), bool), np.arange(len(units)) < system.regulating_units
    )
    column = np.where(is_voltage, layout.vm + system.unit_node[unit], np.arange(len(unit)))
    name = np.select([is_voltage, column < layout.q], ["vm_pu", "p_mw"], "q_mvar").astype(object)

    def states() -> Floats:
        blocks = scenarios.blocks(point, outages) if len(outages) else ()
        parts = (
            np.where(np.isfinite(solved.violation)[:, None], solved.states[:, column], np.nan)
            for solved in blocks
        )
        return np.vstack([np.zeros((0, len(column))), *parts])

    after, actions = states(), scenarios.actions
    scenarios.actions = {}
    before, scenarios.actions = states(), actions
    # A gen at a reactive limit does not reach its set point, which is what an operator moves.
    place = scenarios.set_columns.searchsorted(column[is_voltage])
    set_pu = np.array([actions[outage][place] for outage in outages]).reshape(-1, len(place))
    after[:, is_voltage] = np.where(np.isnan(after[:, is_voltage]), np.nan, set_pu)
    moves = np.abs(after - np.where(np.isnan(before) | is_voltage, point.state[column], before))
    is_listed: Flags = moves > np.where(is_voltage, LEAST_MOVE_PU, LEAST_MOVE_MVA)
    row, at = np.nonzero(is_listed)
    labels = np.array([label_of(scenarios.rule.sets[outage]) for outage in outages], dtype=object)
    return pd.DataFrame(
        {
            "outage": labels[row],
            **{title: cells[unit[at]] for title, cells in identity_of(units).items()},
            "column": name[at],
            "intact": point.state[column[at]],
            "before": before[row, at],
            "after": after[row, at],
        }
    )


def response_in_words(options: dict[str, Any]) -> str:
    """From a result's record of its options."""
    response = OutageResponse(**(options.get("response") or {}))
    parts = ["the slack takes up the change"]
    if response.distributed_slack:
        parts = ["the units share the change"]
    if response.enforce_q_lims:
        parts.append("gens keep their reactive limits")
    if response.corrective:
        parts.append(f"units may be redispatched by {100 * response.corrective:g} % of max_p_mw")
    *first, last = parts
    return f"{', '.join(first)}, and {last}" if first else last


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that repeat others."""
    return table.drop(columns=["et", "element", "required", "converged", "violation_pu"])
