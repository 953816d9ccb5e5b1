"""What this machine can do at best: arithmetic, and moving data."""

from concurrent.futures import ThreadPoolExecutor

import numba
from common import least_time

from ceed_pp.common.kernels import LANES
from ceed_pp.powerflow.lanes import lane_array, load, load_block, store

SPIN_ROUNDS = 20_000_000


@numba.njit(nogil=True)
def spin(numbers):
    """Twelve independent chains of multiply-adds: enough to fill the arithmetic units."""
    a, b, c, d = load_block(numbers, 0)
    e, f, g, h = load_block(numbers, 1)
    i, j, k, m = load_block(numbers, 2)
    factor, shift, _, _ = load_block(numbers, 3)
    for _round in range(SPIN_ROUNDS):
        a, b, c, d = a * factor + shift, b * factor + shift, c * factor + shift, d * factor + shift
        e, f, g, h = e * factor + shift, f * factor + shift, g * factor + shift, h * factor + shift
        i, j, k, m = i * factor + shift, j * factor + shift, k * factor + shift, m * factor + shift
    store(numbers, 0, (a + e + i, b + f + j, c + g + k, d + h + m))


@numba.njit
def stream(source, target, passes):
    for _ in range(passes):
        for place in range(len(source)):
            store(target, place, load(source, place) + 1.0)


def peak_operations_per_s():
    numbers = lane_array(4, 4)
    return 12 * LANES * SPIN_ROUNDS / least_time(lambda: spin(numbers), 10)


def peak_bytes_per_s(working_bytes):
    """Reading and writing arrays as large as the solver's workspace."""
    source, target = (lane_array(working_bytes // (16 * LANES)) for _ in range(2))
    passes = 2**28 // working_bytes
    return passes * 2 * source.nbytes / least_time(lambda: stream(source, target, passes), 8)


def spin_on(threads):
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(spin, [lane_array(4, 4) for _ in range(threads)]))
