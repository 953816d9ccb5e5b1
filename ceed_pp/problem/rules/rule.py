"""What every rule provides: its data, its rows for the solvers, and its check with its message."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.errors import Faults
from ceed_pp.network.tables import Net, UnitKey
from ceed_pp.network.timing import Timing
from ceed_pp.network.units import Units
from ceed_pp.options import Options
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.limits import BINDING_PU, NO_ELEMENT
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program

if TYPE_CHECKING:
    from ceed_pp.problem.horizon import Answer, Horizon

AT_MOST, AT_LEAST = 1, -1
WHOLE_NET = ("net", NO_ELEMENT)
NO_ROW = -1
TOLERANCE_MW = 1e-5  # of a sum or difference of outputs, each of which has its own tolerance


class Inputs(NamedTuple):
    """What a rule is read from. Whatever is wrong with its data goes into `faults`."""

    net: Net
    problem: DispatchProblem
    options: Options
    timing: Timing | None  # only a schedule has it
    faults: Faults


class Decisions(NamedTuple):
    """The variables of a program that a rule's rows can use. Arrays are by period and unit."""

    p: Ints  # the outputs, in per unit
    on: Ints  # whether a unit runs is `horizon.on * x[on]`, both in a commitment and after it
    weight: float  # of the rows in an elastic program, against each period's own limits
    formulations: Sequence[Formulation] = ()  # a mixed-integer program has none


class Reading(NamedTuple):
    """Values against their bounds, both of shape (..., periods, owners). NaN is no bound."""

    limit: str  # the column or option that sets the bound
    owners: Sequence[UnitKey]
    value: Floats
    sense: int  # AT_MOST or AT_LEAST
    bound: Floats | float
    tolerance: float
    base: float  # one per unit of the value, so that excesses of all kinds can be added
    message: str  # for a breach, with the fields {owner}, {value} and {bound}

    @property
    def excess(self) -> Floats:
        return self.sense * (self.value - self.bound)


class Worth(NamedTuple):
    """What the objective would gain if the bound of a row or a variable rose by one."""

    of_rows: Floats  # zero at NO_ROW
    of_variables: Floats


class LimitPrices(NamedTuple):
    """What the objective would gain if the bounds of a `Reading` gave way by one.

    It is per hour, unless the bound is on a sum over time, such as an energy.
    """

    limit: str
    owners: Sequence[UnitKey]
    gains: Floats  # (periods, owners)


class Finding(NamedTuple):
    """A bound that a finished answer breaches or stands at, or a figure that a check measured."""

    rule: "Rule"
    period: int
    et: str
    element: int
    limit: str
    value: float = np.nan
    bound: float = np.nan
    causes: tuple[str, ...] = ()  # sentences; only a breach has any
    measured: Any = None


class Rule(ABC):
    """Most rules need only `read`, `add_rows` and `readings`."""

    looks_back: ClassVar[bool] = False  # whether it ties a period to those before

    @classmethod
    @abstractmethod
    def read(cls, inputs: Inputs) -> Self | None:
        """None if the rule does not apply."""

    def is_idle(self, horizon: "Horizon") -> bool:
        """Whether it asks nothing of these periods, so that they can be solved one by one."""
        return False

    def add_rows(self, program: Program, horizon: "Horizon", decisions: Decisions) -> Any:
        """Linear rows. It may return its own variables or rows, which a solution keeps."""
        return None

    def readings(self, horizon: "Horizon", states: Floats) -> Iterator[Reading]:
        """For states of shape (..., periods, layout.size)."""
        yield from ()

    def shadow_prices(self, horizon: "Horizon", added: Any, worth: Worth) -> Iterator[LimitPrices]:
        """From what `add_rows` returned. A limit that is left out has no price."""
        yield from ()

    def as_limits(self, horizon: "Horizon", problem: DispatchProblem) -> DispatchProblem | None:
        """The problem of a lone period with this rule among its own limits, if it can be."""
        return None

    def violation_pu(self, horizon: "Horizon", states: Floats) -> Floats:
        """Shape (...): the sum of all excesses, by which a search ranks its candidates."""
        total_pu = np.zeros(states.shape[:-2])
        for reading in self.readings(horizon, states):
            excess = np.where(reading.excess > reading.tolerance, reading.excess, 0.0)
            total_pu += excess.sum(axis=(-2, -1)) / reading.base
        return total_pu

    def check(self, answer: "Answer", options: Options) -> Iterator[Finding]:
        """The part of a verdict that is this rule's."""
        units = answer.horizon.periods[0].system.units
        for reading in self.readings(answer.horizon, answer.states):
            excess, bounds = np.broadcast_arrays(reading.excess, reading.bound)
            for period, place in np.argwhere(excess > -BINDING_PU * reading.base).tolist():
                owner, causes = reading.owners[place], []
                value, bound = float(reading.value[period, place]), float(bounds[period, place])
                if excess[period, place] > reading.tolerance:
                    label = _label(units, owner)
                    causes.append(reading.message.format(owner=label, value=value, bound=bound))
                yield Finding(self, period, *owner, reading.limit, value, bound, tuple(causes))


def _label(units: Units, owner: UnitKey) -> str:
    if owner in units.keys:
        return units.label(units.keys.index(owner))
    return f"{owner[0]} {owner[1]}"
