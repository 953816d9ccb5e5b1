"""Why a dispatch is not feasible, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ceed_pp.common.arrays import Flags, Ints
from ceed_pp.errors import some_of
from ceed_pp.io.profiles.rows import has_fixed_power
from ceed_pp.network.controls import KIND_OF
from ceed_pp.network.conversion_faults import PLACEHOLDER_MVA
from ceed_pp.network.fuels import IMPORT
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.limits import NO_ELEMENT, TOLERANCE_MW, TOLERANCE_PU
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import Finding
from ceed_pp.problem.rules.scenarios import ScenarioRule

NO_FLOW = "The load flow does not converge."
DISPATCH, SCHEDULE = "cp.dispatch(net", "cp.schedule(net, profile"
MIRRORED_SHARE = 0.6
OFF_NOMINAL = 0.01
MOST_WIDENED = 12


def explain(problem: DispatchProblem, point: OperatingPoint, findings: list[Finding]) -> list[str]:
    """The causes in the data, the limits that the point breaches, and then the rules."""
    if point.violation == 0:
        return [cause for finding in findings for cause in finding.causes]
    loss_mw = point.state[problem.layout.loss] - problem.dcline_loss_mw(point.state)
    causes = [
        *_filler_limits(problem, point),
        *_capacity(problem, np.nan_to_num(loss_mw)),
        *_set_points(problem),
        *_reactive_sharing(problem),
    ]
    if np.isnan(loss_mw):
        return [*causes, f"{NO_FLOW} The load may be beyond what the network can carry."]
    is_breached = _is_breached(problem, point)
    kinds = set(problem.limits.limit[is_breached])
    if kinds & {"min_q_mvar", "max_q_mvar", "min_vm_pu", "max_vm_pu"}:
        causes += _mirrored_reactive_limits(problem)
    if not causes and "balance_mw" in kinds and np.isfinite(problem.system.units.zones_mw).any():
        causes.append("The load seems to fall into a gap that the prohibited zones leave.")
    causes += [*_placeholder_ratings(problem, is_breached), *_taps(problem, is_breached)]
    # What breaches limits in the intact net does so in its scenarios too.
    of_rules = [finding for finding in findings if not isinstance(finding.rule, ScenarioRule)]
    return causes + breaches(problem, point, of_rules)


def _is_breached(problem: DispatchProblem, point: OperatingPoint) -> Flags:
    limits, has_flow = problem.limits, np.isfinite(point.violation)
    return limits.is_breached(point.state) & limits.is_enforced & has_flow


def remedies(problem: DispatchProblem, point: OperatingPoint, call: str = DISPATCH) -> list[str]:
    """For a point that breaches its own limits. `call` is how the user's call begins."""
    if point.violation == 0:
        return []
    system, layout, column = problem.system, problem.layout, problem.limits.bounds.column
    of_network = _is_breached(problem, point) & (layout.q <= column) & (column < layout.control)
    sentences = []
    if system.conversion_faults and problem.network_limits:
        sentences.append(
            f"The net has known conversion faults ({', '.join(system.conversion_faults)}). Mend "
            "them with cp.correct_data(net), or --correct-data."
        )
    unused = {KIND_OF[et] for et in system.adjustable.et}
    unused -= {KIND_OF[et] for et in system.controls.elements.et}
    kinds = sorted(unused if of_network.any() else unused & {"dclines"})
    if kinds and problem.is_ac:
        room = "; ".join(system.adjustable.of_kinds((kind,)).labels() for kind in kinds)
        sentences.append(
            f"Controls with room stay as stored ({room}). Dispatch them with "
            f"{call}, controls={kinds}), or --controls {','.join(kinds)}."
        )
    if of_network.any() and (is_fixed := has_fixed_power(system, "storage")).any():
        sentences.append(
            f"The power of storage {some_of(system.grid.elements['storage'].index[is_fixed], 3)} "
            "stays as given. Set controllable to True to dispatch it."
        )
    sentences += _assumed_limits(problem, of_network)
    if of_network.any():
        if call == DISPATCH:  # each period of a schedule would need other limits
            sentences += _widened_limits(problem, np.flatnonzero(of_network), point)
        sentences.append(f"To dispatch without network limits: {call}, network_limits=False).")
    return sentences


def _assumed_limits(problem: DispatchProblem, is_breached: Flags) -> Iterator[str]:
    limits, assumed = problem.limits, problem.system.assumed_limits
    breached = zip(
        *(part[is_breached] for part in (limits.et, limits.element, limits.limit)), strict=True
    )
    columns = {
        str(limit) for et, element, limit in breached if limit in assumed.get((et, element), ())
    }
    for column in sorted(columns):
        option = (
            "voltage_band_pu (--voltage-band)" if "vm" in column else f"{column} (--max-loading)"
        )
        yield (
            f"A breached {column} is only assumed. Give the true one in the net, or pass "
            f"make_dispatchable another {option}."
        )


def _widened_limits(problem: DispatchProblem, rows: Ints, point: OperatingPoint) -> Iterator[str]:
    """Code that makes a few breached limits just wide enough."""
    limits = problem.limits
    values = limits.reading(point.state[None], 0, rows)[0]
    widened = {}
    for row, value in sorted(zip(rows, values, strict=True), key=lambda pair: abs(pair[1])):
        et, limit = limits.et[row], str(limits.limit[row])
        if not limit.startswith(("min_", "max_")) or "curve" in limit or et.startswith("dcline"):
            return
        outwards = np.ceil if limit.startswith("max_") else np.floor
        widened[f"net.{et}.loc[{limits.element[row]}, {limit!r}]"] = outwards(value * 1e3) / 1e3
    if len(widened) <= MOST_WIDENED:
        code = "; ".join(f"{place} = {value}" for place, value in widened.items())
        yield f"If wider limits are acceptable, these admit this dispatch: {code}"


def breaches(
    problem: DispatchProblem, point: OperatingPoint, findings: Sequence[Finding] = ()
) -> list[str]:
    """One sentence for each kind of enforced limit that is breached, and those of the rules."""
    limits, state = problem.limits, point.state
    excess = limits.excess(state)
    sentences = []
    is_breached = _is_breached(problem, point)
    for limit in dict.fromkeys(limits.limit[is_breached].tolist()):
        rows = np.flatnonzero(is_breached & (limits.limit == limit))
        rows = rows[np.argsort(-excess[rows], kind="stable")]
        names = (f"{limits.et[row]} {limits.element[row]}" for row in rows)
        places = [name.removesuffix(f" {NO_ELEMENT}") for name in dict.fromkeys(names)]
        (value,), (low,), (high,) = limits.reading(state[None], 0, rows[:1])
        bound = f"{low if np.isfinite(low) else high:.6g}"
        if np.isfinite(low + high):
            bound = f"the zone {low:.6g} to {high:.6g}"
        others = f", and at {some_of(places[1:], 4)}" if places[1:] else ""
        shown = f"{value:.6g}" if f"{value:.6g}" != bound else f"{value:.9g}"
        sentences.append(f"{limit} is breached at {places[0]} ({shown} against {bound}){others}.")
    return sentences + [cause for finding in findings for cause in finding.causes]


def _filler_limits(problem: DispatchProblem, point: OperatingPoint) -> Iterator[str]:
    units = problem.system.units
    is_shut = (
        (units.et == "ext_grid") & (units.p_range_mw == 0).all(axis=1) & (units.fuel == IMPORT)
    )
    if (is_shut := is_shut & (np.abs(point.state[: len(units)]) > TOLERANCE_MW)).any():
        yield (
            f"Both P limits of {units.labels(is_shut, 3)} are 0, which converters write for none. "
            "Empty its P and Q limits, or give the true ones."
        )


def _capacity(problem: DispatchProblem, loss_mw: float) -> Iterator[str]:
    system, units = problem.system, problem.system.units
    supply, unramped = (
        np.sort(ranges * units.sign[:, None], axis=1)
        for ranges in (units.window_mw, units.p_range_mw)
    )
    if len(system.controls.dcline_node):  # then no island's demand is fixed
        return
    for island, demand_mw in enumerate(system.island_demand_mw):
        in_island = system.unit_island == island
        least_mw, most_mw = supply[in_island].sum(axis=0)
        floor_mw, capacity_mw = unramped[in_island].sum(axis=0)
        load = f"The load of {demand_mw:.6g} MW"
        if system.island_count > 1:
            load += f" in island {island}"
        needed_mw = demand_mw + loss_mw if system.island_count == 1 else demand_mw
        if demand_mw <= most_mw < needed_mw:
            load += f", with about {loss_mw:.4g} MW of loss,"
        has_ramps = np.isfinite(units.ramp_range_mw[in_island]).any()
        narrowing = "ramp limits" if has_ramps else "prohibited zones"
        if needed_mw > most_mw + TOLERANCE_MW:
            if most_mw < capacity_mw and demand_mw <= capacity_mw:
                yield (
                    f"{load} is above the {most_mw:.6g} MW that the units can "
                    f"reach within their {narrowing}."
                )
            else:
                yield (
                    f"{load} is above the units' capacity of {capacity_mw:.6g} MW. "
                    "Raise a max_p_mw, or lower the load."
                )
        elif needed_mw < least_mw - TOLERANCE_MW:
            if least_mw > floor_mw and demand_mw >= floor_mw:
                yield (
                    f"{load} is below the {least_mw:.6g} MW that the units must "
                    f"give within their {narrowing}."
                )
            else:
                yield (
                    f"{load} is below the units' least output of {floor_mw:.6g} MW. Lower "
                    "a min_p_mw, or take a unit out of service."
                )


def _set_points(problem: DispatchProblem) -> Iterator[str]:
    if not problem.is_ac:
        return
    system, regulators = problem.system, problem.system.grid.regulators
    holds = system.holds_set_point(problem.optimize_voltage)
    vm_pu = regulators.vm_pu

    def named(chosen: Flags) -> str:
        return some_of(
            f"{regulators.label(place)} at {vm_pu[place]:.6g} pu"
            for place in np.flatnonzero(chosen)
        )

    met_pu = problem.set_point_range_pu[regulators.group, 0]
    disagrees = holds & (np.abs(vm_pu - met_pu) > TOLERANCE_PU)
    if disagrees.any():
        yield (
            "Voltage set points disagree on one bus, or on buses fused by a closed "
            f"switch: {named(disagrees)}. Make them equal."
        )
    low, high = system.node_band_pu[regulators.node].T
    is_outside = (
        holds
        & ((vm_pu < low - TOLERANCE_PU) | (vm_pu > high + TOLERANCE_PU))
        & problem.network_limits
    )
    if is_outside.any():
        remedy = (
            "Make the unit controllable" if problem.optimize_voltage else "Let the set points vary"
        )
        yield (
            "A pinned set point lies outside its bus's voltage band: "
            f"{named(is_outside)}. {remedy}, or widen the band."
        )
    is_crossed = system.node_band_pu[:, 0] > system.node_band_pu[:, 1]
    if problem.network_limits and is_crossed.any():
        buses = system.grid.buses_at(np.flatnonzero(is_crossed))
        yield f"The voltage bands that apply at bus {some_of(buses)} do not overlap."


def _reactive_sharing(problem: DispatchProblem) -> Iterator[str]:
    regulators = problem.system.grid.regulators
    offset_mvar, share = regulators.reactive_sharing
    is_outside = (offset_mvar < regulators.min_q_mvar) | (offset_mvar > regulators.max_q_mvar)
    is_stuck = is_outside & (share == 0)
    for regulator in np.flatnonzero(is_stuck & problem.network_limits):
        yield (
            f"{regulators.label(regulator)} shares its bus with a "
            "gen, so runpp gives it 0 Mvar, outside its limits."
        )


def _mirrored_reactive_limits(problem: DispatchProblem) -> list[str]:
    """Machines can nearly always give more reactive power than they can take."""
    units = problem.system.units
    low, high = units.q_range_mvar[: problem.system.regulating_units].T
    is_lopsided = np.isfinite(low) & np.isfinite(high) & (low != -high) & (low < high)
    takes_more = is_lopsided & (-low > high)
    if takes_more.sum() < max(MIRRORED_SHARE * is_lopsided.sum(), 2):
        return []
    return [
        f"The reactive limits look mirrored: {units.labels(takes_more, 3)} can absorb more "
        "than they can supply. Check the signs of min_q_mvar and max_q_mvar."
    ]


def _placeholder_ratings(problem: DispatchProblem, is_breached: Flags) -> Iterator[str]:
    grid = problem.system.grid
    overloaded = _columns(problem, is_breached, "max_loading_percent") - problem.layout.loading
    rated_mva = grid.ends.rated_power_pu[overloaded] * grid.base_mva
    if len(suspects := overloaded[np.isclose(rated_mva, PLACEHOLDER_MVA, rtol=1e-7)]):
        yield (
            f"The rating of {_branches(problem, suspects)} is {PLACEHOLDER_MVA} MVA, which older "
            "converters wrote for 'no rating'. Give the true rating, or empty max_loading_percent."
        )


def _taps(problem: DispatchProblem, is_breached: Flags) -> Iterator[str]:
    """Transformers whose tap pushes a bus the way in which it breaches its band."""
    ends = problem.system.grid.ends
    ratio = np.abs(ends.mutual_admittance / ends.self_admittance)  # to the far voltage, at no load
    column = problem.layout.vm + ends.node
    lowers = (ratio < 1 - OFF_NOMINAL) & np.isin(
        column, _columns(problem, is_breached, "min_vm_pu")
    )
    raises = (ratio > 1 + OFF_NOMINAL) & np.isin(
        column, _columns(problem, is_breached, "max_vm_pu")
    )
    is_held = np.char.startswith(ends.et, "trafo")
    is_held &= ~np.isin(np.arange(len(is_held)), problem.system.controls.port)
    if len(suspects := np.flatnonzero((lowers | raises) & is_held)):
        yield (
            f"The ratio of {_branches(problem, suspects)} pushes a bus out of its voltage band, "
            "and its tap is not dispatched. Check tap_pos and tap_side."
        )


def _columns(problem: DispatchProblem, is_breached: Flags, limit: str) -> Ints:
    """The entries of the state that breach a limit of this kind."""
    return problem.limits.bounds.column[is_breached & (problem.limits.limit == limit)]


def _branches(problem: DispatchProblem, chosen_ends: Ints) -> str:
    ends = problem.system.grid.ends
    return some_of(dict.fromkeys(f"{ends.et[end]} {ends.element[end]}" for end in chosen_ends), 3)
