"""What a verdict rests on: the limits that the net lacks, and what was left out or assumed.

Every result prints these sentences right below its headline, and stores them as `caveats`.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats
from ceed_pp.common.outage_sets import BRANCH_TABLES, label_of
from ceed_pp.errors import some_of, warn
from ceed_pp.io.profiles.rows import Profile, has_fixed_power, is_fixed, powers_mw
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.stored_energy import energy_overruns
from ceed_pp.network.system import WIDEST_BAND_PU, System
from ceed_pp.network.tables import Net
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import Outages

UNRATED_MVA = 9e4  # converters write 99999 MVA or kA for "no rating"
SAME_ANGLE_DEGREE = 1e-3
NO_NETWORK = "Network limits were not checked, since that needs AC losses."
TO_HOLD_ANGLE = " To keep it, set hold_angle (--hold-angle)."
_INSTEAD_OF_OPTION = {
    "enforce_q_lims": "gens hold their voltage, and reactive power beyond a limit is a breach",
    "enforce_p_lims": "powers are taken as given",
    "distributed_slack": "the slack alone balances each load flow",
    "trafo_loading": "the option branch_limit says what a rating limits",
    "pf_options": "only run_contingency reads it",
    "pf_options_nminus1": "only run_contingency reads it",
}


def caveats_of(
    problem: DispatchProblem,
    outages: Outages | None,
    va_degree: Floats | None,
    loads_mw: Iterable[Floats],
) -> tuple[str, ...]:
    """For one operating point or many.

    Args:
        va_degree: shape (points, units), the angles at the units; None if they were not kept.
        loads_mw: for each point, what the rows of net.load draw.
    """
    system = problem.system
    if not system.grid.has_branches:
        return tuple(_left_out(system))
    if not problem.is_ac:
        return (NO_NETWORK, *_left_out(system))
    return (
        *_limits(problem, outages),
        *(_outages(system, outages, loads_mw) if outages else ()),
        *_left_out(system),
        *_moved_angles(system, va_degree),
        *_held_angles(system, outages),
        *_parallel_taps(system),
        *(
            f"The stored option {name} was not applied: {_INSTEAD_OF_OPTION[name]}."
            for name in system.ignored_options
            if not (outages and getattr(outages.response.options, name, False))
        ),
    )


def caveats_at(
    problem: DispatchProblem, outages: Outages | None, point: OperatingPoint
) -> tuple[str, ...]:
    load_mw = problem.system.load_mw(point.state[problem.layout.unit_p])
    return caveats_of(problem, outages, unit_angles_degree(problem, point.voltage[None]), [load_mw])


def fixed_store_caveats(net: Net, system: System, profile: Profile) -> list[str]:
    """Of the stores whose power is given, not dispatched. Each is also a warning."""
    if not (chosen := is_fixed(system, "storage")).any():
        return []
    p_mw = np.array(list(powers_mw(system, profile, "storage")))[profile.order][:, chosen]
    power, remedy = (
        "its stored power",
        "Set its p_mw to zero, or make it controllable in a schedule",
    )
    if any(target.table == "storage" for target in profile.targets):
        power, remedy = "the profile's power", "That energy has no cost and no emission here"
    overruns = energy_overruns(net, chosen, p_mw, profile.duration_h[profile.order])
    return [warned(f"At {power}, {overrun}. {remedy}") for overrun in overruns]


def warned(sentence: str) -> str:
    warn(sentence)
    return f"{sentence}."


def unit_angles_degree(problem: DispatchProblem, voltage: Complexes) -> Floats:
    """Shape (points, units), from voltages of shape (points, nodes). NaN without AC losses."""
    if not problem.is_ac:
        return np.full((len(voltage), len(problem.system.units)), np.nan)
    return np.angle(voltage[:, problem.system.unit_node], deg=True)


def missing_limits(system: System) -> list[str]:
    """The kinds of network limit of which the net has none at all."""
    kinds = {"voltage": _has_voltage_limits(system), "loading": _has_loading_limit(system)}
    return [kind for kind, has_limit in kinds.items() if not has_limit.any()]


def _has_voltage_limits(system: System) -> Flags:
    """Shape (nodes, 2): a lower one, and an upper one."""
    low_pu, high_pu = system.node_band_pu.T
    return np.column_stack([low_pu > WIDEST_BAND_PU[0], high_pu < WIDEST_BAND_PU[1]])


def _has_loading_limit(system: System) -> Flags:
    """By branch end."""
    grid = system.grid
    is_rated = grid.ends.rated_power_pu * grid.base_mva < UNRATED_MVA
    return is_rated & np.isfinite(grid.ends.limit_percent)


def _limits(problem: DispatchProblem, outages: Outages | None) -> Iterator[str]:
    if not problem.network_limits:
        yield "Voltage, branch and reactive limits were not enforced."
        return
    intact = list(_unlimited(problem.system))
    after = list(_unlimited(outages.emergency(problem.system))) if outages else intact
    yield from (
        f"{missing}." if missing in after else f"{missing} in the intact net." for missing in intact
    )
    yield from (f"{missing} after an outage." for missing in after if missing not in intact)


def _unlimited(system: System) -> Iterator[str]:
    grid, ends = system.grid, system.grid.ends
    has_low, has_high = _has_voltage_limits(system).T
    live = np.count_nonzero(grid.bus_node != NO_NODE)
    for limit, is_lacking in {
        "voltage limit": ~has_low & ~has_high,
        "lower voltage limit": ~has_low & has_high,
        "upper voltage limit": has_low & ~has_high,
    }.items():
        buses = grid.buses_at(np.flatnonzero(is_lacking))
        if len(buses) == live and limit == "voltage limit":
            yield "The net has no limits on voltage, so no voltage was checked"
        elif len(buses):
            yield f"No {limit} was checked at {len(buses)} of {live} buses ({some_of(buses, 3)})"

    keys = list(zip(ends.et.tolist(), ends.element.tolist(), strict=True))
    branches = dict.fromkeys(key for key in keys if key[0] in BRANCH_TABLES)
    limited = {keys[end] for end in np.flatnonzero(_has_loading_limit(system))}
    names = [label_of((key,)) for key in branches if key not in limited]
    if not limited:
        yield "The net has no limits on loading, so no loading was checked"
    elif names:
        share = f"{len(names)} of {len(branches)} branches"
        yield f"No loading limit was checked on {share} ({some_of(names, 3)})"


def _outages(system: System, listed: Outages, loads_mw: Iterable[Floats]) -> Iterator[str]:
    lost_mw = np.zeros(len(listed.sets))
    for load_mw in loads_mw:
        lost_mw = np.fmax(lost_mw, listed.lost_load_mw(system.grid, load_mw))

    def worst_of(outages: slice) -> str:
        if not lost_mw[outages].any():
            return "no load"
        worst = listed.sets[outages][lost_mw[outages].argmax()]
        return f"up to {lost_mw[outages].max():.6g} MW of load ({label_of(worst)})"

    required, left_out = slice(listed.required), slice(listed.required, None)
    if count := len(listed.sets[left_out]):
        yield (
            f"Left out: {count} of {len(listed.sets)} outages, since they cut off a load or a "
            f"unit. They lose {worst_of(left_out)}."
        )
    if lost_mw[required].any():
        yield f"Lost load is no breach: the listed outages lose {worst_of(required)}."
    if is_open := _open_branches(system, listed):
        take = "takes" if len(is_open) == 1 else "take"
        yield (
            f"Of the {listed.required} outages that count, {len(is_open)} {take} out a branch that "
            f"is open at one end already ({some_of(is_open, 3)})."
        )
    if names := some_of((label_of((key,)) for key in listed.circuits), 3):
        lost = "one circuit" if listed.loses_one_circuit else "all its circuits, unlike in 'all'"
        yield f"A branch with `parallel` above 1 loses {lost} ({names})."


def _open_branches(system: System, listed: Outages) -> list[str]:
    """pandapower gives an open end a node that is no bus."""
    grid, ends = system.grid, system.grid.ends
    is_open = np.isin(ends.et, ("line", "trafo")) & ~np.isin(ends.node, grid.bus_node)
    keys = set(zip(ends.et[is_open].tolist(), ends.element[is_open].tolist(), strict=True))
    required = listed.sets[: listed.required]
    return [label_of(outage) for outage in required if outage and keys.issuperset(outage)]


def _left_out(system: System) -> Iterator[str]:
    yield from (f"In the net as given, {sentence}." for sentence in system.unsupplied)
    fixed = [
        f"{et} {element}"
        for et in ("sgen", "storage")
        for element in system.grid.elements[et].index[has_fixed_power(system, et)]
    ]
    if fixed and system.units.assumptions and system.units.curves.emission.any():
        yield f"Not dispatched, and so without cost or emission: {some_of(fixed, 3)}."
    if len(system.controllers):
        yield (
            f"The net's controllers did not run (controller {some_of(system.controllers, 3)}), so "
            "runpp with run_control=True may show another state."
        )


def _moved_angles(system: System, va_degree: Floats | None) -> Iterator[str]:
    steered = np.flatnonzero(system.is_steered)
    if not len(steered):
        return
    if va_degree is None:
        names = system.units.labels(system.is_steered, 3)
        yield f"The angle of {names} was moved as needed, to set its power."
        return
    stored_degree = np.degrees(system.grid.regulators.va_rad[steered])
    turn_degree = (va_degree[:, steered] - stored_degree + 180) % 360 - 180
    moved_degree = np.zeros(len(system.units))
    moved_degree[steered] = np.nan_to_num(np.abs(turn_degree)).max(axis=0)
    if (is_moved := moved_degree > SAME_ANGLE_DEGREE).any():
        yield (
            f"The angle of {system.units.labels(is_moved, 3)} was moved by up to "
            f"{moved_degree.max():.3g} degrees, to set its power. At the stored va_degree the "
            f"flows differ, and limits may be breached.{TO_HOLD_ANGLE}"
        )


def _held_angles(system: System, outages: Outages | None) -> Iterator[str]:
    if not outages or system.grid.regulators.is_slack.sum() == system.island_count:
        return
    if outages.response.options.distributed_slack:
        yield (
            "Every slack keeps its stored angle in the intact net. After an outage only one in "
            "each island does, and the others take their share of the change."
        )
    else:
        yield (
            "Every slack keeps its stored angle, also after an outage. So the load flow decides "
            "how the slacks of an island share its power."
        )


def _parallel_taps(system: System) -> Iterator[str]:
    ends, port = system.grid.ends, system.controls.port
    by_nodes: dict[tuple[int, int], list[str]] = {}
    for end in port[port < len(ends.node) // 2].tolist():
        name = f"{ends.et[end]} {ends.element[end]}"
        by_nodes.setdefault((ends.node[end], ends.far_node[end]), []).append(name)
    if names := [name for group in by_nodes.values() if len(group) > 1 for name in group]:
        yield f"Parallel transformers ({some_of(names, 4)}) are not kept at the same step."
