"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

import argparse
import re
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

from ceed_pp import __version__
from ceed_pp.flag_text import listed
from ceed_pp.objectives import SWEEPS
from ceed_pp.options import DECLARATIONS, PAPER_MODE, PROBLEM, SEARCH, Options

SUMMARIES = {
    "dispatch": "find the best dispatch",
    "evaluate": "audit dispatches that you bring, without repairing them",
    "pareto": "trace the front of two to four objectives, and its best compromise",
    "losses": "compare Kron's loss formula with the AC load flow, over a range of load",
    "contingencies": "solve the load flow after each outage, and list the breached limits",
    "schedule": "dispatch a day or more, under ramps, storage and commitment",
    "study": "dispatch each row of a profile, on all cores or a Dask cluster",
    "reproduce": "run the source paper's experiments again",
    "cases": "list the bundled cases",
    "template": "write a case's unit table, to fill in and pass as --units",
}
EXIT_STATUS = "exit status: 0 success, 2 bad input, 3 no feasible dispatch, 130 ended by Ctrl-C"
SOLVING = ("dispatch", "evaluate", "pareto", "losses", "schedule", "study")
WITH_ONE_NET = ("dispatch", "evaluate", "pareto")
EXAMPLES = {
    "dispatch": [
        "ieee30_wind",
        "ieee30_wind --objective combined --report report.html",
        "case118 --objective cost=1,loss=22 --caps voltage_deviation=1",
        "units.csv --demand 1800 --b-matrix b.csv --out result.xlsx",
        "case118 --units units.csv --out dispatched.net.json",
        "simbench:1-HV-mixed--1-sw --load-case lW --make-dispatchable",
        "ieee30_wind --risk 100000 --correlation 0.6",
        "ieee30_wind --outages all --enforce-q-lims --distributed-slack --corrective 0.1",
        "ieee30_wind --outages all --max-risk 0.05 --curtail",
    ],
    "evaluate": [
        "case39",
        "valve3 --p-mw 300.27,400,149.73",
        "ieee30_wind dispatches.csv --out audit.xlsx",
    ],
    "pareto": [
        "ieee30_wind --report front.html",
        "case57 --correct-data --fuels merit-order --wind-farm 8:200",
        "ieee30_wind --objectives cost,loss,emission --sweep even --points 100",
        "ceed10 --sweep both --out front.csv",
    ],
    "losses": ["ieee30", "ieee30_wind --report losses.html", "case118 --b-out fitted.csv"],
    "contingencies": [
        "case39",
        "ieee30_wind result.json --report outages.html",
        "case39 --enforce-q-lims --distributed-slack --tolerance 0.005",
    ],
    "schedule": [
        "ieee30_day --report day.html",
        "simbench:1-MV-rural--2-sw --make-dispatchable --start 2016-05-29",
        "uc10 --commit --out day.xlsx",
        "case118 --profile month.csv --window 24 --out month",
    ],
    "study": [
        "ieee30_wind --profile profile.csv --out year",
        "valve40 --seeds 30 --algorithms gpsoa,pso --no-refine --out seeds",
        "case118 --profile profile.csv --out year --scheduler tcp://127.0.0.1:8786",
    ],
    "reproduce": ["--out paper"],
    "cases": [""],
    "template": ["case118 --out units.xlsx"],
}


def build_parser() -> ArgumentParser:
    examples = [f"{name} {lines[0]}" for name, lines in EXAMPLES.items()]
    parser = ArgumentParser(
        prog="ceed-pp",
        description="Economic and emission dispatch with uncertain wind, on pandapower nets.",
        **_help_with(examples, f"\n\n{EXIT_STATUS}"),
    )
    parser.add_argument("--version", action="version", version=f"ceed-pp {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            **_help_with([f"{name} {line}" for line in EXAMPLES[name]]),
        )
        for name, summary in SUMMARIES.items()
    }
    for name in (*SOLVING, "contingencies", "template"):
        _add_case(commands[name])
        _add_assumptions(commands[name])
    _add_own_options(commands)
    for name in SOLVING:
        _add_dispatch_options(commands[name], name)
        if name != "losses":
            _add_risk(commands[name], name)
    for name, command in commands.items():
        _add_output(command, name)
    return parser


def _help_with(examples: list[str], more: str = "") -> dict[str, Any]:
    """Options that are not given stay absent, so the library's defaults are the only ones.

    Abbreviations are off: a later option could change what one means.
    """
    epilog = "examples:\n" + "\n".join(f"  ceed-pp {line}".rstrip() for line in examples) + more
    return {
        "epilog": epilog,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "argument_default": SUPPRESS,
        "allow_abbrev": False,
    }


def _pair(text: str) -> tuple[str, str]:
    header, name = text.rsplit("=", 1)
    return header, name


def _fuels(text: str) -> str | dict[str, str]:
    return dict(listed(_pair, "UNIT=FUEL pairs")(text)) if "=" in text else text


def _number_by_fuel(text: str) -> tuple[str, float]:
    fuel, number = _pair(text)
    return fuel, float(number)


def _farm(text: str) -> tuple[int, float]:
    try:
        bus, rated_p_mw = re.split("[:,=]", text)
        return int(bus), float(rated_p_mw)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not BUS:MW, as in 25:80") from error


def _add_case(command: ArgumentParser) -> None:
    add = command.add_argument_group("the case").add_argument
    add(
        "case",
        metavar="CASE",
        help="a bundled case, a pandapower net's name, simbench:CODE, a net file (.json, "
        ".xlsx, .m, .mat), or a unit table",
    )
    add(
        "--load-case",
        dest="study_case",
        metavar="NAME",
        help="a SimBench grid's study case, such as hL or lW",
    )
    add("--units", metavar="FILE", help="a unit table (CSV or xlsx) to attach to the case's units")
    add(
        "--demand",
        dest="demand_mw",
        type=float,
        metavar="MW",
        help="the total load; needed for a unit table",
    )
    add(
        "--emergency-ratings",
        type=str.upper,
        choices=("B", "C"),
        help="a MATPOWER case's rating that holds after an outage; where it is 0, the normal one",
    )
    add("--b-matrix", metavar="FILE", help="Kron's loss coefficients, with B per MW")
    add(
        "--correct-data",
        action="store_true",
        help="mend known conversion faults, and list the changes",
    )
    add(
        "--fuels",
        nargs="?",
        const=None,
        type=_fuels,
        metavar="merit-order|UNIT=FUEL,...",
        help="assume CO2 curves from the net's fuels, from a typical mix, or from those named",
    )
    for kind in ("wind", "solar"):
        add(
            f"--{kind}-farm",
            action="append",
            type=_farm,
            metavar="BUS:MW",
            help=f"add a {kind} farm with typical values at this bus index; repeatable",
        )
    add(
        "--wind-speeds",
        metavar="FILE",
        help="a table with a column speed_m_per_s, to which the added farms' wind is fitted",
    )
    add(
        "--map",
        dest="columns",
        action="extend",
        type=listed(_pair, "HEADER=COLUMN pairs"),
        metavar="HEADER=COLUMN,...",
        help="what a table's headers mean; COLUMN may be 'ignore'",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the tables' decimal mark, if they do not tell",
    )
    add("--encoding", metavar="NAME", help="the tables' code page, such as cp1250")


def _add_assumptions(command: ArgumentParser) -> None:
    add = command.add_argument_group("data that the net lacks").add_argument
    add(
        "--make-dispatchable",
        action="store_true",
        help="assume missing costs, CO2 factors and limits, let renewables be curtailed, hold the "
        "ext_grids' angles, and list the changes",
    )
    for flag, name, what in (
        ("prices", "prices_per_mwh", "costs per MWh, as in import=60,gas=110"),
        ("emission-factors", "factors_t_per_mwh", "tonnes of CO2 per MWh, as in import=0.35"),
    ):
        pairs = listed(_number_by_fuel, "FUEL=NUMBER pairs")
        add(f"--{flag}", dest=name, type=pairs, metavar="FUEL=NUMBER,...", help=f"assumed {what}")
    add(
        "--default-fuel",
        metavar="FUEL",
        help="the fuel to assume for gens without a cost or a type (default gas)",
    )
    add(
        "--voltage-band",
        dest="voltage_band_pu",
        type=listed(float, "numbers"),
        metavar="LOW,HIGH",
        help="the limits in pu to assume for buses that have none (default 0.9,1.1)",
    )
    add(
        "--max-loading",
        dest="max_loading_percent",
        type=float,
        metavar="PERCENT",
        help="the limit to assume for branches that have none (default 100)",
    )
    add(
        "--hold-angle",
        action=BooleanOptionalAction,
        help="whether the ext_grids keep their stored angles, where the net does not say",
    )
    add(
        "--make-uncertain",
        type=listed(str, "fuels"),
        metavar="wind,solar",
        help="turn the net's units with these fuels into farms",
    )
    add(
        "--forecast-error",
        type=float,
        metavar="SHARE",
        help="those farms take their available power as a forecast, with this standard deviation "
        "as a share of their rating",
    )


def _add_audit(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "dispatch_file",
        metavar="DISPATCH",
        nargs="?",
        default=None,
        help="a table of dispatches, or a saved result; by default the net's set points",
    )
    add(
        "--p-mw",
        type=listed(float, "numbers"),
        metavar="P,P,...",
        help="one dispatch, in the order of the template",
    )
    add(
        "--tolerance",
        dest="tolerance_mw",
        type=float,
        metavar="MW",
        help="the error that is allowed in the balance and in the P limits (default 0.01)",
    )


def _add_schedule(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--commit", action="store_true", help="also decide which units run")
    for flag, name, metavar, about in (
        (
            "time-limit",
            "time_limit_s",
            "SECONDS",
            "the longest search in each window (default 100)",
        ),
        ("window", "window_h", "HOURS", "solve so many hours at a time"),
        (
            "look-ahead",
            "look_ahead_h",
            "HOURS",
            "further hours that are solved with each window, and then dropped (default 12)",
        ),
    ):
        add(f"--{flag}", dest=name, type=float, metavar=metavar, help=about)
    add("--independent", action="store_true", help="windows are unrelated, and run on workers")


def _add_own_options(commands: dict[str, ArgumentParser]) -> None:
    _add_audit(commands["evaluate"])
    add = commands["pareto"].add_argument
    about = (
        "two to four quantities, named as for the objective of a dispatch (default cost,emission)"
    )
    add("--objectives", type=listed(str, "names"), metavar="NAME,...", help=about)
    about = (
        "weighted points and more in their gaps (the default), exactly so many evenly spread "
        "points, weighted points alone, caps on the second objective, or weights and caps"
    )
    add("--sweep", choices=SWEEPS, help=about)
    add("--points", type=int, metavar="N", help="dispatches per sweep (default 31)")
    about = "further pollutants to add columns for, as in nox,so2"
    add = commands["template"].add_argument
    add("--pollutants", type=listed(str, "names"), metavar="NAME,...", help=about)
    add = commands["losses"].add_argument
    add("--samples", type=int, metavar="N", help="load flows that test each B (default 5000)")
    add(
        "--b-out", metavar="FILE", help="write the fitted B as .csv, .xlsx or .json, for --b-matrix"
    )
    add = commands["contingencies"].add_argument
    about = "a saved result to screen; by default the net's set points"
    add("dispatch_file", metavar="RESULT", nargs="?", default=None, help=about)
    _add_option(add, "outages", "all", "the outages; join those that are out together by +")
    for option in ("response", "branch_limit", "threads"):
        _add_option(add, option, getattr(Options, option))
    about = "the excess that does not count: of a voltage, of a rating, and of 100 MVA (default 0)"
    add("--tolerance", "--tolerance-pu", dest="tolerance_pu", type=float, metavar="PU", help=about)
    for name in ("losses", "schedule", "study"):
        add = commands[name].add_argument
        add("--profile", metavar="FILE", help="a table of loads and weather, one row per period")
        add("--start", metavar="TIME", help="take the net's own time series, from 2016-05-29, say")
        add(
            "--hours",
            type=float,
            metavar="HOURS",
            help="how many hours of those series to take (default 24)",
        )
        about = "the length of their steps, if they have no times"
        add("--step", dest="step_h", type=float, metavar="HOURS", help=about)
    for name in ("schedule", "study"):
        add = commands[name].add_argument
        add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    _add_schedule(commands["schedule"])
    add = commands["study"].add_argument
    add("--seeds", type=int, metavar="N", help="runs per row, with seeds counted from --seed")
    add(
        "--algorithms",
        type=listed(str, "names"),
        metavar="NAME,...",
        help="several algorithms per row",
    )
    for name in ("schedule", "study", "reproduce"):
        commands[name].add_argument(
            "--workers", type=int, metavar="N", help="local processes (default: all cores)"
        )
    commands["reproduce"].add_argument(
        "--runs", type=int, metavar="N", help="runs per algorithm (default 30)"
    )


def _add_option(add: Callable[..., Any], option: str, default: Any, about: str = "") -> None:
    if option == "response":
        _add_response(add)
        return
    declared = DECLARATIONS[option]
    shown = default
    if isinstance(default, bool):
        shown = "on" if default else "off"
    add(
        f"--{declared.flag or option.replace('_', '-')}",
        dest=option,
        help=(about or declared.about)
        + (f" (default: {shown})" if default not in (None, ()) else ""),
        **(declared.kind.on_command_line or {"action": BooleanOptionalAction}),
    )


def _add_response(add: Callable[..., Any]) -> None:
    """A flag for each part of an `OutageResponse`."""
    about = "after an outage, a gen at a reactive limit lets its voltage go"
    add("--enforce-q-lims", action="store_true", help=about)
    about = "after an outage, the units share the change in power, by slack_weight or max_p_mw"
    add("--distributed-slack", action="store_true", help=about)
    about = "after an outage, each unit may be redispatched by this share of its max_p_mw"
    add("--corrective", type=float, metavar="SHARE", help=about)


def _add_dispatch_options(command: ArgumentParser, name: str) -> None:
    groups = {title: command.add_argument_group(title) for title in (PROBLEM, SEARCH)}
    defaults = vars(Options(**PAPER_MODE) if name == "losses" else Options())
    for option, declared in DECLARATIONS.items():
        if name not in declared.not_for:
            _add_option(groups[declared.group].add_argument, option, defaults[option])
    if name != "evaluate":
        about = "short for --no-network-limits --no-optimize-voltage"
        groups[PROBLEM].add_argument("--paper-mode", action="store_true", help=about)
    if name not in DECLARATIONS["algorithm"].not_for:
        for setting, default in (("agents", 30), ("iterations", 100)):
            about = f"the swarm's number of {setting} (default: {default})"
            groups[SEARCH].add_argument(f"--{setting}", type=int, metavar="N", help=about)


def _add_risk(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("wind risk").add_argument
    if name in ("dispatch", "evaluate"):
        add(
            "--risk",
            dest="risk_samples",
            nargs="?",
            const=100_000,
            type=int,
            metavar="SAMPLES",
            help="solve sampled wind as AC flows (default 100000 samples)",
        )
        add(
            "--confidence",
            type=float,
            metavar="P",
            help="the share of the samples that the reserve covers (default 0.95)",
        )
    add(
        "--correlation",
        type=float,
        metavar="R",
        help="the correlation between the farms' wind (default 0)",
    )
    add(
        "--balancing",
        choices=("headroom", "slack"),
        help="who makes up the deviation (default: headroom)",
    )
    add("--curtail", action="store_true", help="farms deliver no more than their set point")


def _add_output(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("output").add_argument
    if name == "template":
        add("--out", metavar="FILE", help=".csv or .xlsx (default: CSV on standard output)")
        return
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("--verbose", action="store_true", help="log each stage with its time, on standard error")
    if name == "study":
        about = "where runs are stored; the same command resumes"
        add("--out", metavar="FOLDER", required=True, help=about)
    elif name == "reproduce":
        add(
            "--out",
            metavar="FOLDER",
            default="reproduction",
            help="where its tables and plots go (default: reproduction)",
        )
    elif name != "cases":
        about = ".json, .csv, .xlsx"
        if name in WITH_ONE_NET:
            about += ", or .net.json for the dispatched pandapower net"
        elif name == "schedule":
            about += ", or without an ending a folder from which the same command resumes"
        add("--out", metavar="FILE", action="append", help=f"{about}; may be repeated")
    if name not in ("cases", "reproduce"):
        add(
            "--report", metavar="FILE.html", help="write a page with the verdict, charts and tables"
        )
