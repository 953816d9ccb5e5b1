"""pareto: the entry point, and what it says of a front that is not as asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ceed_pp.analysis.fronts import geometry
from ceed_pp.analysis.fronts.archive import Archive
from ceed_pp.analysis.fronts.front import Front
from ceed_pp.analysis.fronts.sweeps import WIDEST_GAP, Sweeper
from ceed_pp.common.checks import check_choice, check_count
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Fault, Faults, InputError, Interrupted, some_of, warn_of_interruption
from ceed_pp.network.tables import Net
from ceed_pp.objectives import SWEEPS, Named, check_named, name_of
from ceed_pp.options import Options
from ceed_pp.problem.building import build_horizon

MOST_OBJECTIVES = 4
NONE_BETWEEN = (
    "No dispatch was found in between that these do not dominate, as happens with prohibited "
    "zones, valve points and coarse steps."
)
WITH_CARBON_PRICE = (
    "The front begins where the cost plus the carbon charge is least, and its cost is without "
    "that charge."
)


def pareto(
    net: Net,
    *,
    objectives: Sequence[Named] = ("cost", "emission"),
    sweep: str = "adaptive",
    points: int = 31,
    progress: bool = False,
    **options: Any,
) -> Front:
    """Trace the trade-off between two to four quantities. The net is not changed.

    Args:
        net: a pandapower net with limits, and with the data that the objectives need.
        objectives: names such as "cost", "emission", "loss" or "nox", or your own `Quantity`.
        sweep: "weights" minimises sums with evenly spaced weights: for the cost F and the
            emission E it is w F + (1 - w) Pf E, as in the paper. "adaptive" then adds points until
            no gap exceeds a tenth of the front's length. "even" spreads exactly `points` over the
            front. For two objectives, "caps" minimises the first under evenly spaced caps on the
            second, and "both" does that beside "weights".
        points: dispatches per sweep.
        progress: show a progress bar, if standard error is a terminal.
        options: those of `dispatch`, except `objective` and `weight`.

    Returns:
        The front, with a full dispatch for each point. After Ctrl-C it has the points so far.

    Raises:
        InputError: with every fault of the net and the options.
    """
    faults = Faults()
    if "objective" in options:
        remedy = "Name them in objectives, as in objectives=['cost', 'loss']"
        faults.add_option("objective", "a front has several", remedy)
        faults.raise_any()
    check_choice("sweep", sweep, SWEEPS, faults)
    objectives = _checked(objectives, sweep, faults)
    check_count("points", points, len(objectives), faults)
    chosen = Options.read(options, faults, objective=dict.fromkeys(objectives, 1.0), weight=None)
    if chosen.carbon_price and "emission" not in objectives:
        problem = "the points would pay for their emission, which this front does not show"
        remedy = "Add 'emission' to the objectives, or leave it out"
        faults.add_option("carbon_price", problem, remedy)
    try:
        horizon = build_horizon(net, chosen, faults)
    except InputError as error:
        raise InputError(*map(_as_of_objectives, error.faults)) from None
    with progress_bar("dispatches", points, progress) as bar:
        archive = Archive(horizon.periods[0], tuple(map(name_of, objectives)), bar)
        try:
            Sweeper(horizon, chosen, archive).run(sweep, points)
        except KeyboardInterrupt as stop:
            if isinstance(stop, Interrupted):
                archive.add(stop.so_far)
            if not archive.swept:
                raise
            warn_of_interruption()
            return _front_of(archive, (), is_interrupted=True)
    remarks = list(_remarks(archive, sweep, points))
    if chosen.carbon_price:
        remarks.append(WITH_CARBON_PRICE)
    return _front_of(archive, tuple(remarks), is_interrupted=False)


def _checked(objectives: Any, sweep: str, faults: Faults) -> Sequence[Named]:
    """Wrong ones are raised at once, since they decide what the net must have."""
    listed = list(objectives) if isinstance(objectives, list | tuple) else [objectives]
    names = [name_of(quantity) for quantity in listed if isinstance(quantity, Named)]
    for quantity in listed:
        check_named("objectives", quantity, faults)
    if not 2 <= len(set(names)) == len(listed) <= MOST_OBJECTIVES:
        remedy = "Give a list of two to four different ones, such as ['cost', 'loss']"
        faults.add_option("objectives", f"{objectives!r} cannot make a front", remedy)
        faults.raise_any()
    if len(listed) > 2 and sweep in ("caps", "both"):
        remedy = "Use 'even', which also places its points by caps"
        faults.add_option("sweep", f"{sweep!r} is for two objectives", remedy)
    return listed


def _as_of_objectives(fault: Fault) -> Fault:
    """The problem is built with them as its objective, an option that `pareto` does not have."""
    is_of_them = fault.table == "option objective"
    return replace(fault, table="option objectives") if is_of_them else fault


def _front_of(archive: Archive, remarks: tuple[str, ...], is_interrupted: bool) -> Front:
    kept, factor = archive.front, archive.problem.price_penalty_factor
    if kept and not archive.has_extent:
        kept = [kept[np.argmin(archive.scaled.sum(axis=1))]]
    return Front(tuple(kept), tuple(archive.swept), factor, is_interrupted, archive.names, remarks)


def _remarks(archive: Archive, sweep: str, points: int) -> Iterator[str]:
    if not archive.front:
        yield f"The front is empty, since none of the {len(archive.swept)} dispatches is feasible."
    elif not archive.has_extent:
        yield f"The front is a single point, since {_why_single(archive)}."
    elif sweep == "even" and len(archive.front) < points:
        yield f"Only {len(archive.front)} of the {points} points were found. {NONE_BETWEEN}"
    elif sweep == "adaptive" and len(wide := geometry.wide_links(archive.scaled, WIDEST_GAP)):
        between = some_of(f"{first} and {second}" for first, second in np.sort(wide))
        yield f"A gap above a tenth of its length remains between points {between}. {NONE_BETWEEN}"


def _why_single(archive: Archive) -> str:
    system, names = archive.problem.system, " and ".join(archive.names)
    if sum(result.feasible for result in archive.swept) == 1:
        return f"only one of the {len(archive.swept)} dispatches is feasible"
    cause = f"the objectives do not conflict: one dispatch has the least {names} at once"
    if ((system.is_in_island & system.units.is_free).sum(axis=1) <= 1).all():
        return f"{cause}. No island has two units that can trade output"
    return cause
