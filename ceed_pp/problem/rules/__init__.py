"""The rules that an answer must keep, besides the limits of each of its operating points."""

from pkgutil import resolve_name

from ceed_pp.problem.rules.rule import Inputs, Rule

# By name, since each rule imports the horizon, and the horizon imports this package.
RULES = (
    "minimum_times:MinimumTimes",
    "ramps:Ramps",
    "reserve:Reserve",
    "storage:Storage",
    "caps:Caps",
    "outages:Outages",
    "wind_risk:ChanceConstraint",
)


def read_rules(inputs: Inputs) -> tuple[Rule, ...]:
    """Those that apply to this net and these options."""
    rules = [resolve_name(f"{__name__}.{name}").read(inputs) for name in RULES]
    inputs.faults.raise_any()
    return tuple(rule for rule in rules if rule is not None)
