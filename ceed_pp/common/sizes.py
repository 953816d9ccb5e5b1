"""The largest inputs that are accepted. Anything larger is refused before the work starts."""

from ceed_pp.errors import error_in

MOST_FILE_BYTES = 200 * 2**20
MOST_UNPACKED_BYTES = 1024 * 2**20
MOST_TABLE_CELLS = 20_000_000
MOST_BUSES = 100_000
MOST_BUS_INDEX = 100_000_000
MOST_UNITS = 20_000
MOST_MATLAB_NESTING = 20
MOST_MATLAB_TERMS = 1_000_000  # a row of plain numbers is one term
MOST_MATLAB_CELLS = 100_000_000  # of all values that a case file computes, added up
MOST_BATCH_BYTES = 8 * 2**30


def check_size(place: str, size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        problem = f"{size:,.0f} {what} is above the limit of {limit:,}"
        raise error_in(place, problem, remedy)


def check_result_bytes(place: str, size: float, remedy: str) -> None:
    check_size(place, size, MOST_BATCH_BYTES, "bytes of results", remedy)
