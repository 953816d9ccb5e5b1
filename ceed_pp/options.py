"""The options of a dispatch, which the front, the loss comparison and studies share."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypedDict

from ceed_pp.errors import Faults
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.objectives.blend import OBJECTIVES
from ceed_pp.option_checks import check_choice, check_count, check_number, check_switch
from ceed_pp.search.algorithms import ALGORITHMS, algorithm_name
from ceed_pp.search.problem import Optimiser
from ceed_pp.spelling import did_you_mean

LOSS_MODELS = ("ac", "kron", "none")
BRANCH_LIMITS = ("current", "power")
PAPER_MODE: dict[str, Any] = {"network_limits": False, "optimize_voltage": False}


class DispatchOptions(TypedDict, total=False):
    """The keywords of `dispatch`, for the functions that pass them on."""

    objective: str
    weight: float | None
    losses: str | KronCoefficients
    algorithm: str | Optimiser
    network_limits: bool
    optimize_voltage: bool
    branch_limit: str
    emission_cap: float | None
    refine: bool
    seed: int
    threads: int
    lower_bound: bool | None
    bound_time_limit_s: float


@dataclass(frozen=True, kw_only=True)
class Options:
    objective: str = "cost"
    weight: float | None = None
    losses: str | KronCoefficients = "ac"
    algorithm: str | Optimiser = "gpsoa"
    network_limits: bool = True
    optimize_voltage: bool = True
    branch_limit: str = "current"
    emission_cap: float | None = None
    refine: bool = True
    seed: int = 0
    threads: int = 1
    lower_bound: bool | None = None
    bound_time_limit_s: float = 10.0

    @classmethod
    def read(cls, given: Any, faults: Faults, set_here: tuple[str, ...] = ()) -> "Options":
        """Options from keywords. Those `set_here` are the calling function's, not its user's."""
        known = [field.name for field in fields(cls) if field.name not in set_here]
        for name in sorted(given.keys() - set(known)):
            problem = "this function sets it itself" if name in set_here else "it is unknown"
            remedy = (
                f"{did_you_mean(name, known) or 'Leave it out. '}The options are {', '.join(known)}"
            )
            faults.add_option(name, problem, remedy)
        options = cls(**{name: given[name] for name in known if name in given})
        options._check(faults)
        return options

    def _check(self, faults: Faults) -> None:
        check_choice("objective", self.objective, OBJECTIVES, faults)
        check_choice("branch_limit", self.branch_limit, BRANCH_LIMITS, faults)
        if not isinstance(self.losses, KronCoefficients):
            check_choice("losses", self.losses, LOSS_MODELS, faults)
        check_algorithm(self.algorithm, faults)
        for name in ("network_limits", "optimize_voltage", "refine"):
            check_switch(name, getattr(self, name), faults)
        if self.lower_bound is not None:
            check_switch("lower_bound", self.lower_bound, faults)
        check_number("weight", self.weight, faults, least=0, most=1, optional=True)
        check_number("emission_cap", self.emission_cap, faults, least=0, optional=True)
        check_number("bound_time_limit_s", self.bound_time_limit_s, faults, above=0)
        check_count("seed", self.seed, 0, faults)
        check_count("threads", self.threads, 1, faults)
        if self.weight is not None and self.objective != "combined":
            faults.add_option(
                "weight", "only the combined objective has one", "Add objective='combined'"
            )

    @property
    def optimiser(self) -> Optimiser:
        return ALGORITHMS[self.algorithm]() if isinstance(self.algorithm, str) else self.algorithm

    def as_data(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        data["losses"] = self.losses if isinstance(self.losses, str) else "given coefficients"
        data["algorithm"] = algorithm_name(self.algorithm)
        settings = getattr(self.optimiser, "__dict__", {}).items()
        data["algorithm_settings"] = {
            name: value for name, value in settings if isinstance(value, str | Real)
        }
        return data


def check_algorithm(algorithm: object, faults: Faults) -> None:
    if isinstance(algorithm, type):
        faults.add_option("algorithm", "it is a class", f"Pass an instance: {algorithm.__name__}()")
    elif not isinstance(algorithm, Optimiser):
        check_choice("algorithm", algorithm, ALGORITHMS, faults)
