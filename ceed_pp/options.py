"""The options of a dispatch. Each is declared here once, with its check and its description.

The signatures and help texts of the public functions follow from this, and so do the command's
flags. It imports nothing heavy, so that `--help` answers at once.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ceed_pp.common.checks import check_choice, check_count, check_number, check_switch
from ceed_pp.common.outage_sets import ALL, outage_sets
from ceed_pp.common.spelling import did_you_mean
from ceed_pp.errors import Faults, option_error
from ceed_pp.flag_text import Merged, numbers_from_text, objective_from_text, outages_from_text
from ceed_pp.objectives import (
    COMBINED,
    ByQuantity,
    Named,
    Quantity,
    as_weights,
    by_name,
    read_caps,
    read_objective,
)

if TYPE_CHECKING:
    from ceed_pp import KronCoefficients, Optimiser

Function = TypeVar("Function", bound=Callable[..., Any])

ALGORITHM_NAMES: tuple[str, ...] = ("gpsoa", "pso", "gsa", "psogsa", "ga", "ogsa", "tv-mopso")
ALGORITHM_NAMES += ("mbfa", "ohs", "fcpso", "bb-mopso")
PAPER_MODE: dict[str, Any] = {"network_limits": False, "optimize_voltage": False}
PROBLEM, SEARCH = "the problem", "the search"
BALANCING_RULES = ("headroom", "slack")
LEAST_RISK = 1e-3  # a smaller one would need millions of load flows in each round


@dataclass(frozen=True, kw_only=True)
class WindModel:
    """How samples of the farms' power are drawn and balanced, in `wind_risk` and a `RiskLimit`."""

    curtail: bool = False
    balancing: str = "headroom"
    correlation: Any = 0.0

    def __post_init__(self) -> None:
        self._check(faults := Faults())
        faults.raise_any()

    def _check(self, faults: Faults) -> None:
        check_switch("curtail", self.curtail, faults)
        check_choice("balancing", self.balancing, BALANCING_RULES, faults)


@dataclass(frozen=True)
class RiskLimit(WindModel):
    """The largest chance that the farms' true power makes a dispatch breach any limit.

    The model is that of `wind_risk`.

    Args:
        probability: that chance, from 0.001 to 0.5.
        curtail: farms deliver no more than their set point.
        balancing: "headroom" or "slack": who makes up the farms' deviation.
        correlation: between the farms, as one number or a matrix.

    Raises:
        InputError: if a value is not allowed.
    """

    probability: float

    def _check(self, faults: Faults) -> None:
        check_number("probability", self.probability, faults, least=LEAST_RISK, most=0.5)
        super()._check(faults)


@dataclass(frozen=True, kw_only=True)
class OutageResponse:
    """How the net responds to an outage. By default all set points stay, as in a plain runpp.

    Args:
        enforce_q_lims: a gen holds its voltage until it reaches a reactive limit, and then holds
            that Q. As in runpp, a slack always holds its voltage.
        distributed_slack: the units take up the change in power, each as far as its limits. They
            share it by `slack_weight`, or by `max_p_mw` if no gen has a weight.
        corrective: after each outage every unit may move by this share of its `max_p_mw`, or by
            its column `corrective_mw`, and voltage set points and Q are free. Zero turns it off.

    Raises:
        InputError: if a value is not allowed.
    """

    enforce_q_lims: bool = False
    distributed_slack: bool = False
    corrective: float = 0.0

    def __post_init__(self) -> None:
        faults = Faults()
        check_switch("enforce_q_lims", self.enforce_q_lims, faults)
        check_switch("distributed_slack", self.distributed_slack, faults)
        check_number("corrective", self.corrective, faults, least=0, most=1)
        faults.raise_any()


class Kind(NamedTuple):
    """The values that an option takes."""

    check: Callable[..., None]  # called with the option's name, its value, and `faults`
    on_command_line: dict[str, Any]  # keywords for argparse; none make a pair of switches
    read: Callable[[Any], Any] = lambda value: value  # gives a checked value its standard form

    def checked(self, name: str, value: Any) -> Any:
        """The value in its standard form. Raises InputError."""
        faults = Faults()
        self.check(name, value, faults=faults)
        faults.raise_any()
        return self.read(value)


class Declaration(NamedTuple):
    kind: Kind
    about: str
    group: str
    in_python: str = ""  # what only a caller from Python needs to know
    flag: str = ""  # if it is not the name with hyphens
    not_for: tuple[str, ...] = ()  # the commands that lack it


def _choice(*choices: str, or_with: str = "") -> Kind:
    """`or_with` is an attribute that marks the objects which may stand in for a name."""

    def check(name: str, value: object, faults: Faults) -> None:
        if or_with and isinstance(value, type):
            faults.add_option(name, "it is a class", f"Pass an instance: {value.__name__}()")
        elif not hasattr(value, or_with):
            check_choice(name, value, choices, faults)

    return Kind(check, {"metavar": "{" + ",".join(choices) + "}"})


def _number(metavar: str, **limits: Any) -> Kind:
    return Kind(partial(check_number, **limits), {"type": float, "metavar": metavar})


def _count(least: int) -> Kind:
    return Kind(partial(check_count, least=least), {"type": int, "metavar": "N"})


def _any_of(*choices: str) -> Kind:
    def as_list(value: Any) -> list[Any]:
        return list(value) if isinstance(value, list | tuple | set | frozenset) else [value]

    def check(name: str, value: object, faults: Faults) -> None:
        for item in as_list(value):
            check_choice(name, item, choices, faults)

    def read(value: Any) -> tuple[str, ...]:
        return tuple(choice for choice in choices if choice in as_list(value))

    listed = {"type": lambda text: text.replace(" ", "").split(","), "metavar": ",".join(choices)}
    return Kind(check, listed, read)


def _read_by(read: Callable[[Any], Any], **on_command_line: Any) -> Kind:
    """`read` raises InputError."""
    return Kind(lambda name, value, faults: None, on_command_line, read)


def _outages(given: Any) -> Any:
    return ALL if isinstance(given, str) and given == ALL else outage_sets(given) or None


def _risk(given: Any) -> RiskLimit:
    return given if isinstance(given, RiskLimit) else RiskLimit(given)


def _response(given: Any) -> OutageResponse | None:
    if not isinstance(given, OutageResponse):
        remedy = "Give one, such as OutageResponse(enforce_q_lims=True)"
        raise option_error("response", f"{given!r} is no OutageResponse", remedy)
    return None if given == OutageResponse() else given


_SWITCH = Kind(check_switch, {})
ALGORITHM = _choice(*ALGORITHM_NAMES, or_with="search")
_AUDIT = ("evaluate",)
_WITHOUT_SWARM = ("evaluate", "schedule")
_WITHOUT_BOUND = ("evaluate", "pareto", "losses", "study")


def _option(default: Any, kind: Kind, about: str, group: str = PROBLEM, **more: Any) -> Any:
    declaration = Declaration(kind, about, group, **more)
    return field(default=default, metadata={"declaration": declaration})


@dataclass(frozen=True, kw_only=True)
class Options:
    objective: Named | ByQuantity = _option(
        "cost",
        _read_by(
            read_objective, type=objective_from_text, action=Merged, metavar="NAME|NAME=WEIGHT,..."
        ),
        'what is minimised: "cost", "emission", "loss", "voltage_deviation", "l_index", '
        '"redispatch", a pollutant such as "nox", a weighted sum of these, or "combined", which '
        "is the cost F plus each pollutant E at its price penalty factor Pf",
        in_python="A `Quantity` may stand for a name, and a weighted sum is a dict such as "
        '{"cost": 1, "loss": 22}',
        not_for=("pareto",),
    )
    weight: float | None = _option(
        None,
        _number("W", least=0, most=1),
        "w from 0 to 1, which turns the combined objective into w F + (1 - w) Pf E",
        not_for=("evaluate", "pareto"),
    )
    losses: "str | KronCoefficients" = _option(
        "ac",
        _choice("ac", "kron", "none", or_with="b00_mw"),
        'the loss model: "ac" solves a load flow for every candidate, "kron" uses the B '
        'coefficients stored with the net or else derives them, and "none" ignores losses',
        in_python='Coefficients may be given too. On a net without branches, "ac" means its '
        "stored coefficients, if it has any",
        not_for=("losses",),
    )
    algorithm: "str | Optimiser" = _option(
        "gpsoa",
        ALGORITHM,
        "the population method",
        SEARCH,
        in_python=f"It is one of {', '.join(ALGORITHM_NAMES)}, a settings object such as "
        "`GPSOA(agents=50)`, or an `Optimiser` of your own",
        not_for=_WITHOUT_SWARM,
    )
    network_limits: bool = _option(
        True, _SWITCH, "enforce voltage, branch and reactive limits, which needs AC losses"
    )
    optimize_voltage: bool = _option(
        True,
        _SWITCH,
        "let voltage set points vary where runopp does, which needs AC losses",
        not_for=_AUDIT,
    )
    branch_limit: str = _option(
        "current",
        _choice("current", "power"),
        'what a branch rating limits: the "current" as in pandapower, or the apparent "power" as '
        "in MATPOWER",
    )
    emission_cap: float | None = _option(
        None,
        _number("TONNES", least=0),
        "the largest total emission: in t/h, or in t over a schedule",
    )
    caps: ByQuantity | None = _option(
        None,
        _read_by(read_caps, type=numbers_from_text, action=Merged, metavar="NAME=MOST,..."),
        "the largest value of any quantities, per hour. In a schedule it is their total, except "
        "that voltage_deviation and l_index are capped in each period",
        in_python='It is a dict such as {"nox": 0.2}',
    )
    carbon_price: float | None = _option(
        None,
        _number("PER_T", least=0),
        "a price per tonne of emission, which counts in the objective and in nodal prices",
        not_for=_AUDIT,
    )
    controls: tuple[str, ...] = _option(
        (),
        _any_of("taps", "shunts", "dclines"),
        'what is dispatched besides the units: any of "taps", "shunts" and "dclines"',
        not_for=("evaluate", "losses"),
    )
    outages: Any = _option(
        None,
        _read_by(_outages, type=outages_from_text, metavar="all|line:3,gen:2,..."),
        'the outages after each of which all limits must still hold; "all" is every branch that '
        "cuts off no load or unit, one circuit at a time",
        in_python='A list has elements such as ("line", 3), or lists of those that are out '
        "together. pandapower's nminus1_cases work too",
        not_for=("evaluate", "losses"),
    )
    response: OutageResponse | None = _option(
        None,
        _read_by(_response),
        "how the net responds to those outages; by default all set points stay",
        in_python="It is an `OutageResponse`",
        not_for=("evaluate", "losses"),
    )
    risk: RiskLimit | None = _option(
        None,
        _read_by(_risk, type=float, metavar="P"),
        "the largest chance that the farms' true power breaches any limit, in each period",
        in_python="It is a `RiskLimit`, or just its probability",
        flag="max-risk",
        not_for=("evaluate", "losses"),
    )
    refine: bool = _option(
        True, _SWITCH, "follow the swarm with local solves", SEARCH, not_for=_WITHOUT_SWARM
    )
    seed: int = _option(
        0,
        _count(0),
        "the seed of the random numbers. It fixes the result whatever the threads, unless a time "
        "limit ends the search",
        SEARCH,
        not_for=_AUDIT,
    )
    threads: int = _option(
        1,
        _count(1),
        "threads for the load flows; more of them help on nets above about 300 buses",
        SEARCH,
        not_for=_AUDIT,
    )
    lower_bound: bool | None = _option(
        None,
        _SWITCH,
        "whether to compute a lower bound; by default only where that is quick",
        SEARCH,
        flag="bound",
        not_for=_WITHOUT_BOUND,
    )
    bound_time_limit_s: float = _option(
        10.0,
        _number("SECONDS", above=0),
        "the time limit for the lower bound, in seconds",
        SEARCH,
        flag="bound-time-limit",
        not_for=_WITHOUT_BOUND,
    )

    @property
    def weights_by_name(self) -> dict[str, float]:
        return by_name(as_weights(self.objective))

    @property
    def caps_by_name(self) -> dict[str, float]:
        on_emission = {} if self.emission_cap is None else {"emission": self.emission_cap}
        return on_emission | by_name(self.caps)

    @property
    def has_cost(self) -> bool:
        """Whether the cost is part of the objective."""
        return self.objective == COMBINED or bool(self.weights_by_name.get("cost"))

    @property
    def user_quantities(self) -> list[Quantity]:
        named = dict.fromkeys((*as_weights(self.objective), *(self.caps or ())))
        return [quantity for quantity in named if isinstance(quantity, Quantity)]

    @classmethod
    def read(cls, given: Mapping[str, Any], faults: Faults, **set_here: Any) -> "Options":
        """Options from keywords. Those `set_here` are the calling function's, not its user's."""
        known = [name for name in DECLARATIONS if name not in set_here]
        for name in sorted(given.keys() - set(known)):
            problem = "this function sets it itself" if name in set_here else "it is unknown"
            hint = did_you_mean(name, known) or "Leave it out. "
            faults.add_option(name, problem, f"{hint}The options are {', '.join(known)}")
        chosen = {}
        for name in known:
            if name in given and given[name] is not getattr(cls, name):
                with faults.collecting():  # a faulty option keeps its default
                    chosen[name] = DECLARATIONS[name].kind.checked(name, given[name])
        options = cls(**chosen, **set_here)
        if options.weight is not None and options.objective != COMBINED:
            remedy = "Add objective='combined'"
            faults.add_option("weight", "only the combined objective has one", remedy)
        if options.carbon_price and not options.has_cost:
            remedy = "Leave it out, or use objective='cost'"
            faults.add_option("carbon_price", "an objective without cost has no prices", remedy)
        if options.emission_cap is not None and "emission" in (options.caps or ()):
            faults.add_option("caps", "emission_cap caps the emission too", "Give one of them")
        names = [quantity.name for quantity in options.user_quantities]
        if len(set(names)) < len(names):
            problem = "its Quantity has the name of another one in the objective"
            faults.add_option("caps", problem, "Pass the same object to both, or rename one")
        if options.response and not (options.outages or faults):
            remedy = "Add outages='all' (--outages all), or leave it out"
            faults.add_option("response", "it has an effect only with outages", remedy)
        for name in ("outages", "risk"):
            if getattr(options, name) and not (options.refine and options.network_limits):
                remedy = "Leave refine and network_limits on"
                faults.add_option(name, "it needs refinement and network limits", remedy)
        return options


DECLARATIONS: dict[str, Declaration] = {
    option.name: option.metadata["declaration"] for option in fields(Options)
}


def lists_options(function: Function) -> Function:
    """Shows a function's `**options` one by one, in its signature and in its docstring."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    listed = [
        inspect.Parameter(
            option.name, rest.KEYWORD_ONLY, default=option.default, annotation=option.type
        )
        for option in fields(Options)
        if option.name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*named, *listed])  # type: ignore[attr-defined]
    lines = [
        textwrap.fill(
            f"{name}: {'. '.join(filter(None, [declared.about, declared.in_python]))}.",
            92,
            subsequent_indent="    ",
        )
        for name, declared in DECLARATIONS.items()
    ]
    described = textwrap.indent("\n".join(lines), "    ").lstrip()
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
    return function
