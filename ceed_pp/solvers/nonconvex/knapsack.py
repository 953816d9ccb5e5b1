"""Dynamic programming over the outputs at which an optimum can leave a unit.

It minimises a sum of one-dimensional functions under one linear balance. At an optimum at most one
unit stands where its function is concave. So all others take a point from a short list, and each
unit in turn is the one that closes the balance exactly. Of very many units, only those do that
lose least by it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints

BUCKET_RANGE = (100, 20_000)
SUM_SLACK = 1e-7
MOST_CLOSING = 128


@dataclass(frozen=True)
class Item:
    """One unit. Its reduced cost is its value less the balance's price, with a minimum of zero."""

    weight: float  # its share in the balance per MW
    points_mw: Floats
    point_cost: Floats
    span_mw: Floats  # (low, high)
    steepness: float  # how fast its reduced cost rises beside its best point
    reduced_cost: Callable[[Floats], Floats]  # at any outputs; infinite where they are not allowed


class _Sums(NamedTuple):
    """The best known way to reach each of many partial sums, with the trail that leads back."""

    total: Floats
    reduced_cost: Floats
    before: "_Sums | None" = None
    item: int = -1
    origin: Ints = np.zeros(0, dtype=np.int64)
    choice: Ints = np.zeros(0, dtype=np.int64)


def best_combinations(
    items: list[Item], target: float, most_reduced_cost: float, per_item: int, work: int
) -> Iterator[Floats]:
    """Outputs with `sum(weight * output) == target`, best first.

    `work` is about how many sums are tried. It sets how finely partial sums are told apart.
    """
    ends = np.sort([item.weight * item.span_mw for item in items], axis=1)
    by_steepness = np.argsort([item.steepness for item in items], kind="stable")
    closing, others = np.sort(by_steepness[:MOST_CLOSING]), by_steepness[MOST_CLOSING:][::-1]
    points = np.array([len(item.points_mw) for item in items])
    passes = points[others].sum() + points[closing].sum() * max(np.log2(len(closing)), 1)
    buckets = int(np.clip(work / passes, *BUCKET_RANGE))

    def extended(sums: _Sums, added: Ints, still_open: Ints) -> _Sums:
        reach = ends[added].sum(axis=0) + ends[still_open].sum(axis=0)
        for number in added.tolist():
            reach = reach - ends[number]
            sums = _add(
                sums, number, items[number], target - reach[::-1], most_reduced_cost, buckets
            )
        return sums

    def close(sums: _Sums, open_items: Ints) -> Iterator[tuple[float, _Sums, int, int]]:
        """Halving shares the work, so that leaving out each of n items costs log n passes."""
        if len(open_items) > 1:
            left, right = np.split(open_items, [len(open_items) // 2])
            yield from close(extended(sums, right, left), left)
            yield from close(extended(sums, left, right), right)
            return
        item = items[open_items[0]]
        reduced_cost = sums.reduced_cost + item.reduced_cost((target - sums.total) / item.weight)
        for row in np.argsort(reduced_cost, kind="stable")[:per_item]:
            if reduced_cost[row] <= most_reduced_cost and np.isfinite(reduced_cost[row]):
                yield reduced_cost[row], sums, row, open_items[0]

    found = close(extended(_Sums(np.zeros(1), np.zeros(1)), others, closing), closing)
    for _, sums, row, last in sorted(found, key=itemgetter(0)):
        outputs = _trace(sums, row, items)
        outputs[last] = (target - sums.total[row]) / items[last].weight
        yield outputs


def _add(
    sums: _Sums, number: int, item: Item, useful: Floats, most_reduced_cost: float, buckets: int
) -> _Sums:
    total = (sums.total[:, None] + item.weight * item.points_mw).ravel()
    reduced_cost = (sums.reduced_cost[:, None] + item.point_cost).ravel()
    is_useful = (total >= useful[0] - SUM_SLACK) & (total <= useful[1] + SUM_SLACK)
    kept = np.flatnonzero(is_useful & (reduced_cost <= most_reduced_cost))
    if len(kept) > 1:
        kept_cost = reduced_cost[kept]
        offset = total[kept] - total[kept].min()
        bucket = (offset * (buckets / (offset.max() or 1.0))).astype(np.int64)
        least, winner = np.full(buckets + 1, np.inf), np.full(buckets + 1, -1)
        np.minimum.at(least, bucket, kept_cost)
        wins = kept_cost == least[bucket]
        winner[bucket[wins]] = kept[wins]
        kept = winner[winner >= 0]
    return _Sums(
        total[kept], reduced_cost[kept], sums, number, *np.divmod(kept, len(item.points_mw))
    )


def _trace(sums: _Sums, row: int, items: list[Item]) -> Floats:
    outputs = np.zeros(len(items))
    while sums.before is not None:
        outputs[sums.item] = items[sums.item].points_mw[sums.choice[row]]
        row = sums.origin[row]
        sums = sums.before
    return outputs
