"""The units' cost and emission data, as arrays that kernels can read."""

from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Flags, Floats, Ints

ROUNDING = 1e-3  # of a slope


class Curves(NamedTuple):
    """With n units there are 2n curves: one for each unit's P in MW, then one for its Q in Mvar.

    Zeros stand for a term that a curve does not have.
    """

    polynomial: Floats  # (curves, 3): constant, linear, quadratic
    valve: Floats  # (curves, 3): amplitude, radians per MW, and the output where the sine is zero
    emission: Floats  # (curves, 5): the values of columns.EMISSION
    wind: Floats  # (curves, FARM_FIELDS)
    # A piecewise cost is its first line, in `polynomial`, plus a change of slope at each kink.
    kink_start: Ints  # (curves + 1,)
    kink: Floats  # (kinks, 2): where, and by how much the slope changes

    @property
    def kink_owner(self) -> Ints:
        return np.repeat(np.arange(len(self.polynomial)), np.diff(self.kink_start))

    @property
    def is_deep_dip(self) -> Flags:
        """The kinks at which a slope falls by more than rounded data would explain."""
        owner, change = self.kink_owner, self.kink[:, 1]
        total = np.append(0.0, np.cumsum(change))
        slope = self.polynomial[owner, 1] + total[:-1] - total[self.kink_start[owner]]
        return change < -ROUNDING * np.abs(slope)

    def kinks_of(self, curve: int) -> Floats:
        return self.kink[self.kink_start[curve] : self.kink_start[curve + 1]]

    def without_valves(self) -> "Curves":
        return self._replace(valve=np.zeros_like(self.valve))

    def with_kinks(self, keep: Flags) -> "Curves":
        start = np.searchsorted(self.kink_owner[keep], np.arange(len(self.kink_start)))
        return self._replace(kink_start=start, kink=self.kink[keep])
