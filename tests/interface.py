"""Lists the public interface: names, arguments, flags, columns and JSON keys.

Run it with a release installed to record that release: `python tests/interface.py FILE`.
"""

import inspect
import json
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import pandas as pd

import ceed_pp as cp
from ceed_pp.cli.arguments import build_parser


def _arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind != each.VAR_KEYWORD:
            yield f"{name}({each.name})"
            if each.kind == each.POSITIONAL_OR_KEYWORD:
                yield f"{name}({each.name}) at {place}"
            if each.default is not each.empty:
                yield f"{name}({each.name}) is optional"
            if isinstance(each.default, str | int | float):
                yield f"{name}({each.name}={each.default!r})"


def _names():
    named = {name: getattr(cp, name) for name in cp.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(cp.plots, name) for name in cp.plots.__all__}
    for name, thing in named.items():
        yield name
        if inspect.isfunction(thing) or hasattr(thing, "agents") or name in BUILT_BY_USERS:
            yield from _arguments(name, thing)
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            own = [field.name for field in fields(thing)] if is_dataclass(thing) else []
            for member in filter(lambda member: member[0] != "_", {*dir(thing), *own}):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(thing, member, None)):
                    yield from _arguments(f"{name}.{member}", method)


def _flags():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield from (f"ceed-pp {command} {flag}" for flag in action.option_strings)


def _keys(place, value):
    for each in value if isinstance(value, list) else [value]:
        for key, item in each.items() if isinstance(each, dict) else ():
            yield f"{place}/{key}"
            yield from _keys(f"{place}/{key}", item)


def _columns_and_keys():
    net = cp.load_case("ieee30_wind")
    result = cp.dispatch(net)
    day = cp.schedule(net, pd.DataFrame({"load_scale": [1.0]}))
    yield from (f"unit_table: {column}" for column in cp.unit_table(net))
    yield from (f"Period.units: {column}" for column in day.periods[0].units)
    for each in (
        result,
        cp.evaluate(net, [[12, 30, 55, 90, 50, 30, 10, 12]]),
        cp.pareto(net, points=2),
        cp.compare_losses(net, samples=20),
        cp.wind_risk(net, result, samples=20),
        cp.study(net),
        cp.contingencies(net),
        day,
    ):
        kind = type(each).__name__
        yield from _keys(f"{kind} JSON", each.to_dict())
        yield from (f"{kind} sheet {sheet}" for sheet in each._tables())
        for name in filter(lambda name: name[0] != "_", dir(each)):
            if isinstance(table := getattr(each, name), pd.DataFrame):
                columns = [*filter(None, table.index.names), *table.columns]
                yield from (f"{kind}.{name}: {column}" for column in columns)


BUILT_BY_USERS = ("BatchPowerFlow", "KronCoefficients", "RiskLimit", "TableFormat")


def interface():
    return {*_names(), *_flags(), *_columns_and_keys()}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(sorted(interface()), indent=0) + "\n")
