"""What a user can ask to minimise or to cap: the quantities' names, and a quantity of their own."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from ceed_pp.common.checks import check_number, check_switch
from ceed_pp.errors import Faults, option_error

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ceed_pp import DispatchBatch

BUILT_IN = ("cost", "emission", "redispatch", "loss", "voltage_deviation", "l_index")
COMBINED = "combined"
SWEEPS = ("adaptive", "even", "weights", "caps", "both")
# A quantity's name heads a column in the results' tables, beside these.
_COLUMNS = """objective feasible loss_mw balance_error_mw curtailed_mw et element name bus fuel p_mw
q_mvar vm_pu va_degree on penalty_factor total_cost satisfaction weight emission_cap row time seed
algorithm reason stop_reason duration_h carbon_cost by_fuel period demand_mw start_cost headroom_mw
price_per_mwh min_vm_pu max_vm_pu max_loading_percent dispatch worst_breach"""
TAKEN_NAMES = frozenset((*BUILT_IN, COMBINED, *_COLUMNS.split()))


@dataclass(frozen=True, eq=False)
class Quantity:
    """A figure of your own, which can be minimised, weighted or capped like a built-in one.

    Args:
        name: how results call it.
        function: takes a `DispatchBatch` of solved candidates, and returns a finite number for each
            row. A row's value must depend on that row alone.
        summed: in a schedule, a cap holds for its sum over the hours, as a cap on emission does.
            By default it holds in each period.

    Raises:
        InputError: if the name is empty or taken, or the function cannot be called.
    """

    name: str
    function: "Callable[[DispatchBatch], ArrayLike]"
    _: KW_ONLY
    summed: bool = False

    def __post_init__(self) -> None:
        faults = Faults()
        if not (isinstance(self.name, str) and self.name.strip()):
            faults.add_option("name", f"{self.name!r} is no name", "Give some text")
        elif self.name in TAKEN_NAMES or self.name.endswith((".p_mw", ".setting")):
            problem = f"results use {self.name!r} for something else"
            faults.add_option("name", problem, f"Choose another, such as 'own {self.name}'")
        if not callable(self.function):
            remedy = "Give a function, such as lambda batch: batch.loss_mw"
            faults.add_option("function", f"{self.function!r} cannot be called", remedy)
        check_switch("summed", self.summed, faults)
        faults.raise_any()

    def __repr__(self) -> str:
        return f"Quantity({self.name!r})"


Named: TypeAlias = str | Quantity
ByQuantity: TypeAlias = Mapping[Any, float]  # its keys are `Named`


def name_of(quantity: Named) -> str:
    return quantity if isinstance(quantity, str) else quantity.name


def by_name(numbers: ByQuantity | None) -> dict[str, float]:
    return {name_of(quantity): number for quantity, number in (numbers or {}).items()}


def as_weights(objective: Named | ByQuantity) -> ByQuantity:
    return objective if isinstance(objective, Mapping) else {objective: 1.0}


def check_named(option: str, given: object, faults: Faults) -> None:
    """Whether a name is known depends on the net's pollutants, and is checked with the net."""
    if not isinstance(given, Named):
        remedy = "Give a name such as 'loss', or wrap a function as in Quantity('name', function)"
        faults.add_option(option, f"{given!r} is no quantity", remedy)


def read_objective(given: Any) -> Named | dict[Named, float]:
    if not isinstance(given, Mapping):
        check_named("objective", given, faults := Faults())
        faults.raise_any()
        return given
    weights = _read_numbers("objective", given)
    if min(weights.values(), default=0.0) < 0:
        remedy = "Give zero or more. To maximise a figure, minimise a Quantity of its negative"
        raise option_error("objective", "a weight is negative", remedy)
    if not any(weights.values()):
        raise option_error("objective", "nothing has a weight above zero", "Give one a weight")
    return weights


def read_caps(given: Any) -> dict[Named, float] | None:
    if not isinstance(given, Mapping):
        remedy = "Give the largest value by quantity, as in {'loss': 5.0}"
        raise option_error("caps", f"{given!r} is no mapping", remedy)
    caps = _read_numbers("caps", given)
    for quantity, cap in caps.items():
        if cap < 0 and quantity in BUILT_IN and quantity != "cost":
            raise option_error("caps", f"the cap on {quantity} is negative", "Give zero or more")
    return caps or None


def _read_numbers(option: str, given: Mapping[Any, Any]) -> dict[Named, float]:
    faults = Faults()
    for quantity, number in given.items():
        check_named(option, quantity, faults)
        check_number(f"{option}[{quantity!r}]", number, faults)
    faults.raise_any()
    if len(by_name(given)) < len(given):
        raise option_error(option, "two of its quantities have one name", "Rename one")
    return {quantity: float(number) for quantity, number in given.items()}
