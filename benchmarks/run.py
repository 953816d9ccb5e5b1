"""Runs benchmarks, checks their answers, and writes their tables into the docs.

    python benchmarks/run.py                # all of them
    python benchmarks/run.py flow_speed     # some

Each returns its tables by name. A table replaces what stands between `<!-- name -->` and
`<!-- end -->` in the page that has this mark.
"""

import argparse
import importlib
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from llvmlite import binding

BENCHMARKS = (
    "flow_speed",
    "flow_scaling",
    "dispatch_speed",
    "growth",
    "large_nets",
    "nets",
    "pglib",
    "pglib_stressed",
    "references",
    "swarm",
    "local_solvers",
    "non_convex",
    "objectives",
    "front",
    "published_fronts",
    "losses",
    "outage_screen",
    "security",
    "schedules",
    "rts_gmlc",
    "real_nets",
    "paper",
    "studies",
)
PACKAGES = (
    "pandapower",
    "numba",
    "numpy",
    "scipy",
    "unopy",
    "clarabel",
    "lightsim2grid",
    "p3s-cpp",
    "pypowsybl",
    "highspy",
    "pymoo",
    "moocore",
    "pypsa",
    "casadi",
)
DOCS = Path(__file__).parent.parent / "docs"


def machine():
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    processor = (
        f"{os.cpu_count()} cores of an {platform.machine()} "
        f"processor ({binding.get_host_cpu_name()})"
    )
    return (
        f"Measured on {processor} under {platform.system()}, with Python "
        f"{platform.python_version()}, {versions}."
    )


def publish(name, text):
    mark = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    print(f"\n{name}\n{text}", flush=True)
    (page,) = (page for page in DOCS.glob("*.md") if mark.search(page.read_text(encoding="utf-8")))
    page.write_text(
        mark.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text(encoding="utf-8")),
        encoding="utf-8",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
    for benchmark in parser.parse_args().names or BENCHMARKS:
        for name, text in importlib.import_module(benchmark).measure().items():
            publish(name, text)
    publish("machine", machine())


if __name__ == "__main__":
    main()
