"""Runs a command, and turns its outcome into output and an exit status."""

import ctypes
import gc
import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ceed_pp.cli import Outcome
from ceed_pp.cli.arguments import build_parser
from ceed_pp.errors import Fault, InputError, InputWarning
from ceed_pp.io.catalogue import bundled_cases

SUCCESS, BAD_INPUT, NOT_FEASIBLE, INTERRUPTED = 0, 2, 3, 130
COMPILING = (
    "Compiling the kernels for this machine. That happens once, and takes about half a minute."
)
LOGGER = "ceed_pp"
_STANDARD_OUTPUT = 1


def main(arguments: Sequence[str] | None = None) -> int:
    given = vars(build_parser().parse_args(arguments))
    try:
        output, is_feasible, faults, was_interrupted = (
            Outcome(_cases(given)) if given["command"] == "cases" else _run(given)
        )
    except InputError as error:
        print(f"ceed-pp: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _report_interruption(given)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_OUTPUT)
        if not isinstance(error, BrokenPipeError):  # then a reader such as `head` has seen enough
            problem = f"it cannot be written ({error.strerror})"
            faults = [*faults, Fault("standard output", None, None, problem, "Send it elsewhere")]
    if faults:
        print(f"ceed-pp: error: {InputError(*faults)}", file=sys.stderr)
        return BAD_INPUT
    if was_interrupted:
        return _report_interruption(given)
    return SUCCESS if is_feasible else NOT_FEASIBLE


def _report_interruption(given: dict[str, Any]) -> int:
    command, message = given["command"], "interrupted"
    has_folder = command == "schedule" and not all(Path(out).suffix for out in given.get("out", ()))
    if command == "study" or has_folder:
        message += f"; the same command resumes the {command}"
    print(f"\nceed-pp: {message}", file=sys.stderr)
    return INTERRUPTED


def _cases(given: dict[str, Any]) -> str:
    about = {name: entry["about"] for name, entry in bundled_cases().items()}
    if "json" in given:
        return json.dumps(about, indent=1)
    lines = [f"{name:<19}{text}" for name, text in about.items()]
    others = "Any net of pandapower.networks works too, such as case30, case118 or case1354pegase."
    others += "\nSo does a SimBench grid, such as simbench:1-MV-rural--0-sw."
    return "\n".join([*lines, "", others])


def _run(given: dict[str, Any]) -> Outcome:
    with _only_our_messages("verbose" in given):
        # The imports make many lasting objects, which the collector would scan again and again.
        gc.disable()
        try:
            from ceed_pp.cli import commands
        finally:
            gc.freeze()
            gc.enable()
        with _announcing_compilation():
            return getattr(commands, given["command"])(given)


@contextmanager
def _only_our_messages(is_verbose: bool) -> Iterator[None]:
    """Silences dependencies, native solvers too, and shows our warnings as plain lines."""
    sys.stdout.flush()
    kept = os.dup(_STANDARD_OUTPUT)
    # With a handler of ours at the root, Python no longer prints other packages' records.
    handler = logging.StreamHandler() if is_verbose else logging.NullHandler()
    handler.addFilter(logging.Filter(LOGGER))
    handler.setFormatter(logging.Formatter("ceed-pp: %(message)s"))
    logging.root.addHandler(handler)
    logging.getLogger(LOGGER).setLevel(logging.INFO if is_verbose else logging.NOTSET)
    with warnings.catch_warnings(), open(os.devnull, "w") as nowhere:  # noqa: PTH123
        seen: set[str] = set()

        def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, InputWarning) and str(message) not in seen:
                seen.add(str(message))
                print(f"ceed-pp: warning: {message}", file=sys.stderr)

        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        try:
            yield
        finally:
            sys.stdout.flush()
            with suppress(OSError, TypeError):  # what C code has buffered must go the same way
                ctypes.CDLL(None).fflush(None)
            os.dup2(kept, _STANDARD_OUTPUT)
            os.close(kept)
            logging.root.removeHandler(handler)


def _announcing_compilation() -> Any:
    from numba.core import event

    class Announcer(event.Listener):
        has_spoken = False

        def on_start(self, started: Any) -> None:
            is_ours = started.data["dispatcher"].py_func.__module__.startswith("ceed_pp")
            if is_ours and not self.has_spoken:
                self.has_spoken = True
                print(COMPILING, file=sys.stderr, flush=True)

        def on_end(self, ended: Any) -> None:
            """There is nothing to say: the result follows."""

    return event.install_listener("numba:compile", Announcer())
