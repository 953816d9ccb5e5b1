"""Network formats that are not read, recognised so that the error can say how to convert them."""

import re
from pathlib import Path
from typing import NamedTuple

from ceed_pp.errors import error_in

_THEN_JSON = "and save the net with pandapower.to_json"
_FROM_CIM = f"Read its files with pandapower.converter.cim.from_cim.from_cim, {_THEN_JSON}"


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    start: bytes  # a pattern for the first bytes, since names can mislead
    remedy: str


FORMATS = (
    Format(
        "PSS/E",
        (".raw", ".rawx", ".sav"),
        rb'@!|\s*[01]\s*,\s*[\d.]+\s*,\s*[23]\d\s*,[^\n/]*/|\s*\{\s*"network".*"caseid"',
        "Convert its RAW file with MATPOWER's psse2mpc and savecase, and give the .m file",
    ),
    Format("CGMES (CIM)", (".rdf",), rb"(\xef\xbb\xbf)?\s*<.*iec\.ch/(TC57|CIM)", _FROM_CIM),
    Format(
        "netCDF or HDF5",
        (".nc", ".nc4", ".h5", ".hdf5"),
        rb"CDF[\x01\x02\x05]|\x89HDF",
        "Convert it where it was made. For a PyPSA network, build a pandapower net from its buses, "
        "lines and generators, or export the generators to CSV as a unit table",
    ),
    Format(
        "UCTE",
        (".uct", ".ucte"),
        rb"##C \d{4}\.",
        f"Read it with pandapower.converter.ucte.from_ucte, {_THEN_JSON}",
    ),
)


def check_not_foreign(file: Path) -> None:
    suffix, start = file.suffix.lower(), _start_of(file)
    for name, suffixes, pattern, remedy in FORMATS:
        if suffix in suffixes or re.match(pattern, start, re.DOTALL):
            raise error_in(file, f"it is in the format {name}, which is not read", remedy)
    if suffix in (".xml", ".zip"):
        problem = f"{suffix} files, such as those of CGMES, are not read"
        raise error_in(file, problem, f"If it is CGMES: {_FROM_CIM}")


def _start_of(file: Path) -> bytes:
    with file.open("rb") as content:
        return content.read(2000)
