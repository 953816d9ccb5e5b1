"""A convex model of a function that can only be called, from batches of differences.

Coordinates that merely add their own term are found by differential grouping (Omidvar et al.,
2014). Each of those gets a parabola and tangents on both sides, which is exact for an absolute
value, a hinge or a square. The others share cutting planes, as in a bundle method, which is exact
for a maximum once each of its pieces has a plane.

The centre is the origin, and a coordinate's range of interest is about -1 to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints

STEP = 1e-7  # of a difference
JITTER = 1e-5  # off a corner, where differences give no subgradient
ROUNDING = 1e-9  # of the function's size
RADII = 0.25 ** np.arange(8)  # of the samples around the centre
BLOCK_VALUES = 2**21
GROUP = 16  # coordinates that are moved together, to find the few that a maximum depends on
MOST_PLANES = 60  # from one walk


class Lines(NamedTuple):
    """Each is `intercept + slope * u[coordinate]`. Of one coordinate's lines, the highest counts."""

    coordinate: Ints
    intercept: Floats
    slope: Floats


class ConvexModel(NamedTuple):
    """value + curvature . u^2 / 2 + each coordinate's highest line + the highest plane."""

    value: float
    curvature: Floats
    lines: Lines
    plane_intercept: Floats
    plane_slopes: Floats  # (planes, coordinates)
    may_fall: Flags  # by coordinate: whether a slope in it was negative
    size: float  # about how much the function changes over the range

    def at(self, u: Floats) -> float:
        coordinate, intercept, slope = self.lines
        highest = np.full(len(u), -np.inf)
        np.maximum.at(highest, coordinate, intercept + slope * u[coordinate])
        of_planes = (self.plane_intercept + self.plane_slopes @ u).max()
        of_lines = highest[np.unique(coordinate)].sum()
        return float(self.value + self.curvature @ u**2 / 2 + of_lines + of_planes)


@dataclass
class Sampler:
    """`function` takes rows of coordinates between `low` and `high`, and may return NaN."""

    function: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    rng: np.random.Generator
    value: float = field(init=False)

    def __post_init__(self) -> None:
        self._centre = np.zeros(len(self.low))
        self.value = float(np.nan_to_num(self.function(self._centre[None])[0], posinf=0, neginf=0))
        self._every = np.arange(len(self.low))

    def model(self, visited: list[Floats]) -> ConvexModel:
        """Planes are also taken at the points that were `visited`."""
        effects = self._effects(self._centre)
        size = float(np.nansum(np.fmax(*np.abs(effects))))
        self._noise = ROUNDING * (abs(self.value) + size)
        is_separable = np.fmax(*np.abs(effects)) > self._noise
        for _ in range(2 if len(self.low) > 1 else 0):
            elsewhere = self._effects(self.rng.uniform(self.low, self.high))
            is_separable &= ~(np.abs(elsewhere - effects) > self._noise).any(axis=0)
        curvature, lines, least_slope = self._separable_terms(np.flatnonzero(is_separable))
        intercept, slopes = self._planes(np.flatnonzero(~is_separable), visited)
        may_fall = np.minimum(least_slope, slopes.min(axis=0)) < -self._noise / JITTER
        size = np.nansum(np.fmax(*np.abs(effects))[is_separable]) + np.abs(slopes).sum(axis=1).max()
        return ConvexModel(self.value, curvature, lines, intercept, slopes, may_fall, float(size))

    def _moved(self, base: Floats, coordinate: Ints, to: Floats) -> Floats:
        """The function with some coordinates replaced. Both arrays have a row per call."""
        values = np.empty(len(coordinate))
        per_block = max(BLOCK_VALUES // max(len(base), 1), 1)
        for first in range(0, len(values), per_block):
            block = slice(first, first + per_block)
            points = np.tile(base, (len(values[block]), 1))
            np.put_along_axis(points, coordinate[block], to[block], axis=1)
            values[block] = self.function(points)
        return np.where(np.isfinite(values), values, np.nan)

    def _along(self, base: Floats, coordinate: Ints, to: Floats) -> Floats:
        """Likewise, one coordinate at a time. `to` has shape (samples, coordinates)."""
        coordinates = np.broadcast_to(coordinate, to.shape).reshape(-1, 1)
        return self._moved(base, coordinates, to.reshape(-1, 1)).reshape(to.shape)

    def _effects(self, base: Floats) -> Floats:
        """Shape (2, coordinates): of going from the centre's value to each end of the range."""
        values = self._along(base, self._every, np.array([self._centre, self.low, self.high]))
        return values[1:] - values[0]

    def _tangents(self, coordinate: Ints, at: Floats) -> Floats:
        """Shape (3, coordinates): where, the function's rise from the centre, and its slope."""
        ends = (at + [[-STEP], [STEP]]).clip(self.low[coordinate], self.high[coordinate])
        values = self._along(self._centre, coordinate, ends) - self.value
        with np.errstate(invalid="ignore"):
            slope = (values[1] - values[0]) / (ends[1] - ends[0])
        return np.array([ends.mean(axis=0), values.mean(axis=0), slope])

    def _separable_terms(self, chosen: Ints) -> tuple[Floats, Lines, Floats]:
        """(curvature, lines, least slope). Sampling stops at the radius where a term is straight."""
        samples = np.full((1 + 2 * len(RADII), 3, len(chosen)), np.nan)
        samples[0] = middle = np.nan_to_num(self._tangents(chosen, np.zeros(len(chosen))))
        for side, edge in enumerate((self.low, self.high), start=1):
            bent = np.flatnonzero(np.abs(edge[chosen]) > JITTER)
            for level, radius in enumerate(RADII):
                at, rise, slope = self._tangents(chosen[bent], radius * edge[chosen[bent]])
                samples[side + 2 * level][:, bent] = at, rise, slope
                off = np.abs(rise - middle[1, bent] - middle[2, bent] * (at - middle[0, bent]))
                bent = bent[~(off < 100 * self._noise * radius)]
        curvature, least_slope = np.zeros((2, len(self.low)))
        lines = []
        for coordinate, tangents in zip(chosen.tolist(), samples.T, strict=True):
            at, rise, slope = tangents[:, ~np.isnan(tangents).any(axis=0)]
            curvature[coordinate], kept = self._convex_part(at, rise, slope)
            lines += [(coordinate, *line) for line in kept]
            least_slope[coordinate] = slope.min()
        coordinate, intercept, slope = np.reshape(lines, (-1, 3)).T
        return curvature, Lines(coordinate.astype(np.int64), intercept, slope), least_slope

    def _convex_part(
        self, at: Floats, rise: Floats, slope: Floats
    ) -> tuple[float, list[tuple[float, float]]]:
        """The largest curvature that leaves a convex rest, and that rest's distinct tangents."""
        order = np.argsort(at)
        is_apart = (gaps := np.diff(at[order])) > JITTER
        bends = np.diff(slope[order])[is_apart] / gaps[is_apart]
        curvature = float(bends.min()) if len(bends) and bends.min() > 100 * self._noise else 0.0
        rise, slope = rise - curvature * at**2 / 2, slope - curvature * at
        intercept, kept = rise - slope * at, [0]
        for sample in np.argsort(np.abs(at[1:])) + 1:
            highest = (intercept[kept] + slope[kept] * at[sample]).max()
            noise = self._noise * (1 + 10 * abs(at[sample]))
            if rise[sample] > highest + noise and intercept[sample] <= intercept[0] + 100 * noise:
                kept.append(sample)
        return curvature, list(
            zip(intercept[kept].clip(max=intercept[0]), slope[kept], strict=True)
        )

    def _planes(self, chosen: Ints, visited: list[Floats]) -> tuple[Floats, Floats]:
        """Those that lie above the function at the centre would cut it off, and are left out."""
        intercepts, slopes = [0.0], [self._plane(chosen, self._centre)[1]]

        def add_plane_at(point: Floats) -> Floats | None:
            rise, slope, point = self._plane(chosen, point)
            highest, intercept = np.max(intercepts + np.dot(slopes, point)), rise - slope @ point
            noise = self._noise * (1 + 10 * np.abs(point).max(initial=0))
            if rise > highest + noise and intercept <= 100 * noise:
                intercepts.append(min(intercept, 0.0))
                slopes.append(slope)
                return slope
            return None

        if len(chosen):
            for point in visited:
                add_plane_at(point)
            for radius in RADII[::-1]:
                for edge in (self.high, self.low, self.rng.uniform(self.low, self.high)):
                    # Lowering the piece that was found uncovers the next one.
                    point = radius * edge
                    for _ in range(MOST_PLANES):
                        if (slope := add_plane_at(point)) is None:
                            break
                        downhill = radius * np.where(slope > 0, self.low, self.high)
                        point = np.where(slope != 0, downhill, point)
        return np.array(intercepts), np.array(slopes)

    def _plane(self, chosen: Ints, near: Floats) -> tuple[float, Floats, Floats]:
        """(rise from the centre, slopes, where), with all other coordinates at the centre."""
        point, slopes = self._centre.copy(), np.zeros(len(near))
        inward = np.where(self.high - near > near - self.low, 1.0, -1.0)
        point[chosen] = (near + inward * JITTER * self.rng.random(len(near)))[chosen]
        (value,) = self.function(point[None])
        if len(chosen) > GROUP**2 // 2:
            groups = np.resize(chosen, (-(-len(chosen) // GROUP), GROUP))
            to = (point + inward * STEP * (1 + self.rng.random(len(near))))[groups]
            chosen = np.unique(groups[self._moved(point, groups, to) != value])
        step = STEP * inward[chosen]
        slopes[chosen] = (
            self._along(point, chosen, (point[chosen] + step)[None])[0] - value
        ) / step
        slopes[~(np.abs(slopes) > 10 * self._noise)] = 0.0
        return float(value - self.value), slopes, point
