"""Magnitudes and angles of phasors, in loops that the compiler turns into vector instructions.

NumPy's `abs` and `angle` would take half as long as the load flows themselves.
"""

import math

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats
from ceed_pp.common.kernels import kernel

TAN_22_5_DEGREES = math.sqrt(2) - 1
LEVELS = 11  # of the continued fraction; up to that tangent, the next one changes no digit


def _convergent(levels: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Of Gauss's continued fraction atan(z) / z = 1 / (1 + z² / (3 + 4 z² / (5 + 9 z² / ...))).

    These are its numerator's and its denominator's coefficients in z², highest power first.
    """
    parts = []
    for before, last in (([0.0], [1.0]), ([1.0], [1.0])):
        for level in range(1, levels):
            raised = np.append(before, 0.0)  # times z²
            before, last = last, np.polyadd((2 * level + 1) * np.array(last), level**2 * raised)
        parts.append(tuple(map(float, np.trim_zeros(last, "f"))))
    return parts[0], parts[1]


NUMERATOR, DENOMINATOR = _convergent(LEVELS)


@kernel
def fill_magnitudes(voltage: Complexes, vm_pu: Floats) -> None:
    """Both have the shape (phasors,)."""
    for place in range(len(vm_pu)):
        real, imag = voltage[place].real, voltage[place].imag
        vm_pu[place] = math.sqrt(real * real + imag * imag)


@kernel
def fill_angles(voltage: Complexes, va_degree: Floats) -> None:
    """Likewise. Each phasor is turned to within 22.5 degrees of the real axis."""
    for place in range(len(va_degree)):
        real, imag = voltage[place].real, voltage[place].imag
        is_steep = abs(imag) > abs(real)
        long, short = (abs(imag), abs(real)) if is_steep else (abs(real), abs(imag))
        is_turned = short > TAN_22_5_DEGREES * long
        long, short = (long + short, short - long) if is_turned else (long, short)
        tangent = short / long
        squared, above, below = tangent * tangent, NUMERATOR[0], DENOMINATOR[0]
        for term in range(1, len(NUMERATOR)):
            above = above * squared + NUMERATOR[term]
            below = below * squared + DENOMINATOR[term]
        angle = math.degrees(tangent) * above / below + (45.0 if is_turned else 0.0)
        angle = 90.0 - angle if is_steep else angle
        va_degree[place] = math.copysign(180.0 - angle if real < 0 else angle, imag)
