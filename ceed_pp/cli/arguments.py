"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

import argparse
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

from ceed_pp import __version__
from ceed_pp.cli.help_texts import EXAMPLES, SUMMARIES

ALGORITHM_NAMES = "gpsoa (default), pso, gsa, psogsa, ga, ogsa or tv-mopso"


def build_parser() -> ArgumentParser:
    examples = [f"{name} {lines[0]}" for name, lines in EXAMPLES.items()]
    parser = ArgumentParser(
        prog="ceed-pp",
        description="Economic and emission dispatch with uncertain wind, on pandapower nets.",
        **_help_with(examples, "\n\nexit status: 0 success, 2 bad input, 3 no feasible dispatch"),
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
    for name in ("dispatch", "evaluate", "pareto", "losses", "study", "template"):
        _add_case(commands[name])
    _add_own_options(commands)
    for name in ("dispatch", "evaluate", "pareto", "losses", "study"):
        _add_problem(commands[name], name)
    for name in ("dispatch", "pareto", "losses", "study"):
        _add_search(commands[name], name)
    for name in ("dispatch", "evaluate"):
        _add_risk(commands[name])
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


def _listed(kind: Callable[[str], Any], what: str) -> Callable[[str], list[Any]]:
    def read(text: str) -> list[Any]:
        try:
            return [kind(part.strip()) for part in text.split(",")]
        except ValueError as error:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {what}, separated by commas"
            ) from error

    return read


def _pair(text: str) -> tuple[str, str]:
    header, name = text.rsplit("=", 1)
    return header, name


def _add_case(command: ArgumentParser) -> None:
    add = command.add_argument_group("the case").add_argument
    add(
        "case",
        metavar="CASE",
        help="a bundled case, a pandapower net's name, a net file (.json, "
        ".xlsx, .m, .mat), or a unit table",
    )
    add("--units", metavar="FILE", help="a unit table (CSV or xlsx) to attach to the case's units")
    add(
        "--demand",
        dest="demand_mw",
        type=float,
        metavar="MW",
        help="the total load; needed for a unit table",
    )
    add("--b-matrix", metavar="FILE", help="Kron's loss coefficients, with B per MW")
    add(
        "--map",
        dest="columns",
        action="extend",
        type=_listed(_pair, "HEADER=COLUMN pairs"),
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


def _add_audit(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "dispatch_file",
        metavar="DISPATCH",
        nargs="?",
        default=None,
        help="a table of one or many dispatches, or a saved result",
    )
    add(
        "--p-mw",
        type=_listed(float, "numbers"),
        metavar="P,P,...",
        help="one dispatch, in the order of the template",
    )
    add(
        "--tolerance",
        dest="tolerance_mw",
        type=float,
        metavar="MW",
        help="for balance and P limits (default 0.01)",
    )


def _add_own_options(commands: dict[str, ArgumentParser]) -> None:
    _add_audit(commands["evaluate"])
    add = commands["pareto"].add_argument
    add(
        "--sweep",
        choices=("weights", "caps", "both"),
        help="weights (default), emission caps, or both",
    )
    add("--points", type=int, metavar="N", help="dispatches per sweep (default 31)")
    commands["losses"].add_argument(
        "--samples", type=int, metavar="N", help="random dispatches (default 5000)"
    )
    add = commands["study"].add_argument
    add("--profile", metavar="FILE", help="a table of loads and wind, one row per dispatch")
    add("--seeds", type=int, metavar="N", help="runs per row, with seeds counted from --seed")
    add(
        "--algorithms",
        type=_listed(str, "names"),
        metavar="NAME,...",
        help="several algorithms per row",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    for name in ("study", "reproduce"):
        commands[name].add_argument(
            "--workers", type=int, metavar="N", help="local processes (default: all cores)"
        )
    commands["reproduce"].add_argument(
        "--runs", type=int, metavar="N", help="runs per algorithm (default 30)"
    )


def _add_problem(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the problem").add_argument
    default = "off" if name == "losses" else "on"
    if name in ("dispatch", "losses", "study"):
        add("--objective", choices=("cost", "emission", "combined"), help="default: cost")
        add(
            "--weight",
            type=float,
            metavar="W",
            help="of cost in the combined objective, from 0 to 1",
        )
    if name != "losses":
        add("--losses", choices=("ac", "kron", "none"), help="default: ac")
    add(
        "--network-limits",
        action=BooleanOptionalAction,
        help=f"enforce voltage, branch and reactive limits (default: {default})",
    )
    add(
        "--branch-limit",
        choices=("current", "power"),
        help="pandapower's rule (default), or MATPOWER's",
    )
    add("--emission-cap", type=float, metavar="T_PER_H", help="the most total emission")
    if name == "evaluate":
        return
    add(
        "--optimize-voltage",
        action=BooleanOptionalAction,
        help=f"let voltage set points vary (default: {default})",
    )
    add(
        "--paper-mode",
        action="store_true",
        help="short for --no-network-limits --no-optimize-voltage",
    )


def _add_search(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the search").add_argument
    add("--algorithm", metavar="NAME", help=ALGORITHM_NAMES)
    add("--agents", type=int, metavar="N", help="default: 30")
    add("--iterations", type=int, metavar="N", help="default: 100")
    add(
        "--refine",
        action=BooleanOptionalAction,
        help="follow the swarm with local solves (default: on)",
    )
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--threads", type=int, metavar="N", help="for the load flows (default 1)")
    if name == "dispatch":
        add(
            "--bound",
            dest="lower_bound",
            action=BooleanOptionalAction,
            help="prove a lower bound (default: where it is cheap)",
        )
        add(
            "--bound-time-limit",
            dest="bound_time_limit_s",
            type=float,
            metavar="SECONDS",
            help="default: 10",
        )


def _add_risk(command: ArgumentParser) -> None:
    add = command.add_argument_group("wind risk").add_argument
    add(
        "--risk",
        nargs="?",
        const=100_000,
        type=int,
        metavar="SAMPLES",
        help="solve sampled wind as AC flows (default 100000 samples)",
    )
    add("--correlation", type=float, metavar="R", help="between the farms' wind (default 0)")
    add(
        "--balancing",
        choices=("headroom", "slack"),
        help="who makes up the deviation (default: headroom)",
    )
    add("--curtail", action="store_true", help="farms deliver no more than their schedule")
    add("--confidence", type=float, metavar="P", help="for the reserve (default 0.95)")


def _add_output(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("output").add_argument
    if name == "template":
        add("--out", metavar="FILE", help=".csv or .xlsx (default: CSV on standard output)")
        return
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    if name == "study":
        add(
            "--out",
            metavar="FOLDER",
            required=True,
            help="where runs are stored; the same command resumes",
        )
    elif name == "reproduce":
        add("--out", metavar="FOLDER", default="reproduction", help="default: reproduction")
    elif name != "cases":
        with_net = "" if name == "losses" else ", or .net.json for the dispatched pandapower net"
        add(
            "--out",
            metavar="FILE",
            action="append",
            help=f".json, .csv, .xlsx{with_net}; may be repeated",
        )
        add("--report", metavar="FILE.html", help="write a page with the verdict, plots and tables")
