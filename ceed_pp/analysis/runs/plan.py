"""What a worker needs to solve rows of a profile. No worker analyses the net."""

from dataclasses import dataclass, replace

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Faults, warn
from ceed_pp.io.profiles.reading import read_profile
from ceed_pp.io.profiles.rows import ONE_ROW, Profile, Row, Target, at_highest_values, system_for
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.tables import Net
from ceed_pp.network.timing import read_timing
from ceed_pp.options import Options
from ceed_pp.problem.baseline import with_baseline
from ceed_pp.problem.building import Purpose, build_problem, with_rules
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem


@dataclass(frozen=True)
class Plan:
    template: Horizon  # one period of the net as it is, with the rules
    options: Options
    targets: list[Target]

    @property
    def problem(self) -> DispatchProblem:
        return self.template.periods[0]

    def horizon_for(self, values: Floats, duration_h: Floats) -> Horizon:
        """With a period for each of these rows of the profile."""
        periods = []
        for row in values:
            system = system_for(self.problem.system, Row(self.targets, row))
            problem = self.problem.with_system(system)
            problem = problem.with_objective(self.options.objective, self.options.weight)
            periods.append(with_baseline(problem))
        return self.template.with_periods(periods, duration_h)

    def dispatch_at(self, values: Floats) -> Horizon:
        """One row as a dispatch, whose figures are per hour whatever the row's length."""
        return self.horizon_for(values[None], np.ones(1))


def read_plan(
    net: Net,
    source: ProfileSource | None,
    table_format: TableFormat | None,
    options: Options,
    faults: Faults,
    purpose: Purpose,
    commit: bool = False,
) -> tuple[Plan, Profile]:
    """For a schedule, the rules take over the ramps, which a dispatch has in its windows."""
    problem, is_coupled = build_problem(net, options, faults, purpose), purpose is Purpose.SCHEDULE
    system, over_time = problem.system, None
    if is_coupled:
        over_time = read_timing(system.grid.unit_table(net), system, commit, problem.is_ac, faults)
        faults.raise_any()
        timing, _ = over_time
        system = _without_ramps(problem).system.with_lowest_zero(timing.can_stop)
    profile = ONE_ROW
    if source is not None:
        profile = read_profile(source, net, system, table_format, is_coupled)
        _warn_of_free_set_points(problem, profile)
    if (highest := at_highest_values(net, problem.system, profile)) is not net:
        problem = build_problem(highest, options, faults, purpose)
    problem = _without_ramps(problem) if is_coupled else problem
    return Plan(with_rules(highest, problem, options, over_time), options, profile.targets), profile


def _warn_of_free_set_points(problem: DispatchProblem, profile: Profile) -> None:
    units, is_set = problem.system.units, np.zeros(len(problem.system.units), dtype=bool)
    is_set[[target.position for target in profile.targets if target.field == "vm_pu"]] = True
    if (is_free := is_set & units.is_controllable & problem.optimize_voltage).any():
        warn(
            f"the dispatch chooses the voltage of {units.labels(is_free)}, so the profile's vm_pu "
            "is only a start. To keep it, use optimize_voltage=False (--no-optimize-voltage)"
        )


def _without_ramps(problem: DispatchProblem) -> DispatchProblem:
    system = replace(problem.system, units=problem.system.units.without_ramps())
    return replace(problem, system=system)
