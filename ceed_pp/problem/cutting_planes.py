"""A convex model of a function that can only be called, from batches of differences.

The model is a quadratic form plus a sum of maxima of planes. Differential grouping (Omidvar et al.,
2014) finds the coordinates that merely add a term of their own. Each of those gets a parabola and
tangents on both sides, which is exact for an absolute value, a hinge or a square. The others get
their Hessian where the function is smooth, and otherwise cutting planes as in a bundle method.
These are exact for a maximum once each of its pieces has one.

The centre is the origin, and a coordinate's range of interest is about -1 to 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of

STEP, HESSIAN_STEP = 1e-7, 1e-4  # of differences
JITTER = 1e-5  # off a corner, where differences give no subgradient
ROUNDING = 1e-9  # of the function's size
RADII = 0.25 ** np.arange(8)  # of the samples around the centre
BLOCK_VALUES = 2**21
TOGETHER = 16  # coordinates that are moved at once, to find the few that a maximum depends on
MOST_FOR_A_HESSIAN, MOST_PLANES, MOST_SLOPES = 320, 400, 20_000


class Planes(NamedTuple):
    """Each is `intercept + slopes @ u`. The highest of each group counts."""

    group: Ints
    intercept: Floats
    slopes: sparse.csr_array

    def at(self, u: Floats) -> float:
        highest = np.full(self.group.max(initial=0) + 1, -np.inf)
        np.maximum.at(highest, self.group, self.intercept + self.slopes @ u)
        return float(highest[np.unique(self.group)].sum())


class ConvexModel(NamedTuple):
    value: float  # at the centre
    hessian: sparse.csr_array
    planes: Planes
    may_fall: Flags  # by coordinate: whether a slope in it was negative
    size: float  # about how much the function changes over the range

    def at(self, u: Floats) -> float:
        return float(self.value + u @ (self.hessian @ u) / 2 + self.planes.at(u))


class _Part(NamedTuple):
    """The terms of a model in some of its coordinates."""

    hessian: sparse.csr_array
    planes: Planes
    least_slope: Floats


class _Tangents(NamedTuple):
    """Of one coordinate's term, or of several side by side."""

    at: Floats
    rise: Floats  # from the centre
    slope: Floats


@dataclass
class Sampler:
    """`function` takes rows of coordinates between `low` and `high`, and may return NaN."""

    function: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    kind: Ints  # of each coordinate, such as voltage or loading
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._centre, self._every = np.zeros(len(self.low)), np.arange(len(self.low))
        self._value = float(np.nan_to_num(self.function(self._centre[None])[0], posinf=0, neginf=0))
        self._jitter = JITTER * self.rng.random(len(self.low))  # it breaks every tie the same way
        self._effects = self._effects_at(self._centre)
        self._reach = np.nan_to_num(np.fmax(*np.abs(self._effects)))
        self._noise = ROUNDING * (abs(self._value) + self._reach.max(initial=0.0))

    def model(self, visited: list[Floats]) -> ConvexModel:
        """Planes are also taken at the points that were `visited`."""
        is_separable = self._reach > self._noise
        for _ in range(2):
            elsewhere = self._effects_at(self.rng.uniform(self.low, self.high))
            is_separable &= ~(np.abs(elsewhere - self._effects) > self._noise).any(axis=0)
        sets = self._coupled_sets(np.flatnonzero(~is_separable))
        parts = [self._separable_part(np.flatnonzero(is_separable))]
        parts += [self._coupled_part(chosen, visited) for chosen in sets]
        groups_per_part = len(self.low) + 1
        groups = [part.planes.group + place * groups_per_part for place, part in enumerate(parts)]
        planes = Planes(
            np.concatenate(groups),
            np.concatenate([part.planes.intercept for part in parts]),
            sparse.vstack([part.planes.slopes for part in parts], format="csr"),
        )
        hessian = sum((part.hessian for part in parts[1:]), parts[0].hessian)
        may_fall = np.min([part.least_slope for part in parts], axis=0) < -self._noise / JITTER
        size = self._reach[is_separable].sum() + sum(self._reach[chosen].max() for chosen in sets)
        return ConvexModel(self._value, hessian, planes, may_fall, float(size))

    def _coupled_sets(self, chosen: Ints) -> list[Ints]:
        """One for each kind of coordinate, if their terms add up."""
        kinds = np.unique(self.kind[chosen])
        is_moved = np.isin(self._every, chosen) & (self.kind == kinds[:, None])
        for radius in RADII[:3] if len(kinds) > 1 else ():
            point = radius * self.rng.uniform(self.low, self.high)
            points = point * np.vstack([is_moved, is_moved.any(axis=0)])
            *by_kind, together = self.function(points) - self._value
            if not abs(together - sum(by_kind)) <= self._noise:
                return [chosen]
        return list(map(np.flatnonzero, is_moved))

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

    def _effects_at(self, base: Floats) -> Floats:
        """Shape (2, coordinates): of going from the centre's value to each end of the range."""
        values = self._along(base, self._every, np.array([self._centre, self.low, self.high]))
        return values[1:] - values[0]

    def _tangents(self, coordinate: Ints, at: Floats) -> _Tangents:
        ends = (at + [[-STEP], [STEP]]).clip(self.low[coordinate], self.high[coordinate])
        values = self._along(self._centre, coordinate, ends) - self._value
        with np.errstate(invalid="ignore"):
            slope = (values[1] - values[0]) / (ends[1] - ends[0])
        return _Tangents(ends.mean(axis=0), values.mean(axis=0), slope)

    def _separable_part(self, chosen: Ints) -> _Part:
        """A term is sampled ever nearer to the centre, until it is straight."""
        samples = np.full((1 + 2 * len(RADII), 3, len(chosen)), np.nan)
        samples[0] = np.nan_to_num(self._tangents(chosen, np.zeros(len(chosen))))
        for side, edge in enumerate((self.low, self.high), start=1):
            bent = np.flatnonzero(np.abs(edge[chosen]) > JITTER)
            for level, radius in enumerate(RADII):
                found = self._tangents(chosen[bent], radius * edge[chosen[bent]])
                samples[side + 2 * level][:, bent] = found
                at, rise, slope = samples[0][:, bent]
                off = np.abs(found.rise - rise - slope * (found.at - at))
                bent = bent[~(off < 100 * self._noise * radius)]
        curvature, least_slope = np.zeros((2, len(self.low)))
        lines = []
        for coordinate, columns in zip(chosen.tolist(), samples.T, strict=True):
            tangents = _Tangents(*columns[:, ~np.isnan(columns).any(axis=0)])
            curvature[coordinate], kept = self._convex_term(tangents)
            lines += [(coordinate, *line) for line in kept]
            least_slope[coordinate] = tangents.slope.min()
        group, intercept, slope = np.reshape(lines, (-1, 3)).T
        group = group.astype(np.int64)
        places = np.arange(len(lines)), group
        slopes = sparse.csr_array((slope, places), shape=(len(lines), len(self.low)))
        hessian = sparse.diags_array(curvature, format="csr")
        return _Part(hessian, Planes(group, intercept, slopes), least_slope)

    def _convex_term(self, tangents: _Tangents) -> tuple[float, list[tuple[float, float]]]:
        """The largest curvature that leaves a convex rest, and that rest's distinct tangents."""
        at, _, slope = rows_of(tangents, np.argsort(tangents.at))
        is_apart = np.diff(at) > JITTER
        bends = np.diff(slope)[is_apart] / np.diff(at)[is_apart]
        curvature = float(bends.min()) if len(bends) and bends.min() > 100 * self._noise else 0.0
        at, rise, slope = tangents
        rise, slope = rise - curvature * at**2 / 2, slope - curvature * at
        intercept, kept = rise - slope * at, [0]
        for sample in np.argsort(np.abs(at[1:])) + 1:
            highest = (intercept[kept] + slope[kept] * at[sample]).max()
            if self._is_new(rise[sample] - highest, intercept[sample] - intercept[0], at[sample]):
                kept.append(sample)
        intercept = intercept.clip(max=intercept[0])
        return curvature, list(zip(intercept[kept], slope[kept], strict=True))

    def _is_new(self, above_model: float, above_centre: float, at: Floats) -> bool:
        """Where the function is not convex, a tangent may pass above the centre and cut it off."""
        noise = self._noise * (1 + 10 * np.abs(at).max(initial=0.0))
        return bool(above_model > noise and above_centre <= 100 * noise)

    def _coupled_part(self, chosen: Ints, visited: list[Floats]) -> _Part:
        _, first, base = self._plane(chosen, self._centre)
        hessian = self._hessian(chosen, base, first)
        is_smooth, intercepts, slopes = hessian.nnz > 0, [0.0], [first - hessian @ base]

        def add_plane_at(near: Floats) -> None:
            rise, slope, point = self._plane(chosen, near)
            rise, slope = rise - point @ (hessian @ point) / 2, slope - hessian @ point
            highest, intercept = np.max(intercepts + np.dot(slopes, point)), rise - slope @ point
            if self._is_new(rise - highest, intercept, point):
                intercepts.append(min(intercept, 0.0))
                slopes.append(slope)

        for point in visited:
            add_plane_at(point)
        # Moving one coordinate far uncovers its piece of a maximum. The nearest pieces rise most.
        ends = np.array([self.low, self.high])[:, chosen]
        above_plane = np.nan_to_num(self._effects[:, chosen] - first[chosen] * ends).ravel()
        for place in np.argsort(-above_plane)[: 0 if is_smooth else MOST_PLANES]:
            if above_plane[place] <= 10 * self._noise or np.count_nonzero(slopes) > MOST_SLOPES:
                break
            point = self._centre.copy()
            point[chosen[place % len(chosen)]] = ends.flat[place]
            add_plane_at(point)
        planes = self._grouped(np.array(intercepts), np.array(slopes), chosen)
        return _Part(hessian, planes, np.min(slopes, axis=0))

    def _grouped(self, intercept: Floats, slopes: Floats, chosen: Ints) -> Planes:
        """A sum of maxima would need a plane for each combination of their pieces.

        So the planes are grouped by the slopes of the first one that they replace. The groups stand
        if their sum stays below the function at some random points.
        """
        as_one = Planes(
            np.zeros(len(intercept), dtype=np.int64), intercept, sparse.csr_array(slopes)
        )
        changes, support = slopes - slopes[0], np.flatnonzero(slopes[0])
        changes[np.abs(changes) < 100 * self._noise] = 0.0
        is_replaced = changes[:, support] != 0
        plane = np.flatnonzero(is_replaced.sum(axis=1) == 1)
        group = np.nonzero(is_replaced[plane])[1]
        if len(groups := np.unique(group)) < 2:
            return as_one
        summed = Planes(
            np.concatenate([group, groups, [len(support)]]),
            np.concatenate([intercept[plane], np.zeros(len(groups) + 1)]),
            sparse.csr_array(
                np.vstack([changes[plane], np.zeros((len(groups), len(self.low))), slopes[0]])
            ),
        )
        points = np.zeros((4 * len(RADII), len(self.low)))
        for point, radius in zip(points, RADII.repeat(4), strict=True):
            point[chosen] = radius * self.rng.uniform(self.low, self.high)[chosen]
        above = list(map(summed.at, points)) - (self.function(points) - self._value)
        return as_one if (above > 1e3 * self._noise).any() else summed

    def _hessian(self, chosen: Ints, base: Floats, slopes: Floats) -> sparse.csr_array:
        """Its convex part, or zeros if it does not predict the slopes nearby."""
        chosen, none = chosen[slopes[chosen] != 0], sparse.csr_array((len(base),) * 2)
        if not 0 < len(chosen) <= MOST_FOR_A_HESSIAN:
            return none
        step = HESSIAN_STEP * self._inward(base)

        def change_of_slopes(move: Floats) -> Floats:
            moved = base.copy()
            moved[chosen] += move * step[chosen]
            return self._slopes(chosen, moved)[1][chosen] - slopes[chosen]

        hessian = np.array(list(map(change_of_slopes, np.eye(len(chosen))))) / step[chosen, None]
        move = 3 + self.rng.random(len(chosen))  # across a corner, a longer move changes no more
        actual, predicted = change_of_slopes(move), (move * step[chosen]) @ hessian
        is_bent = np.abs(actual).max() > 100 * self._noise
        if not (is_bent and np.abs(actual - predicted).max() < 0.1 * np.abs(actual).max()):
            return none
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        convex = (vectors * values.clip(min=0)) @ vectors.T
        places = chosen.repeat(len(chosen)), np.tile(chosen, len(chosen))
        return sparse.csr_array((convex.ravel(), places), shape=none.shape)

    def _inward(self, point: Floats) -> Floats:
        return np.where(self.high - point > point - self.low, 1.0, -1.0)

    def _plane(self, chosen: Ints, near: Floats) -> tuple[float, Floats, Floats]:
        """(rise from the centre, slopes, where), with all other coordinates at the centre."""
        point = self._centre.copy()
        point[chosen] = (near + self._inward(near) * self._jitter)[chosen]
        return *self._slopes(chosen, point), point

    def _slopes(self, chosen: Ints, point: Floats) -> tuple[float, Floats]:
        """(rise from the centre, slopes) at a point, by forward differences."""
        (value,) = self.function(point[None])
        step = STEP * self._inward(point)
        if len(chosen) > MOST_FOR_A_HESSIAN:
            groups = np.resize(chosen, (math.ceil(len(chosen) / TOGETHER), TOGETHER))
            to = (point + step * (1 + self.rng.random(len(point))))[groups]
            chosen = np.unique(groups[self._moved(point, groups, to) != value])
        slopes = np.zeros(len(point))
        slopes[chosen] = self._along(point, chosen, (point + step)[None, chosen])[0] - value
        slopes /= step
        return float(value - self._value), np.where(np.abs(slopes) > 10 * self._noise, slopes, 0.0)
