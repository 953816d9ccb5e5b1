"""The outputs as a few bands to stack: by fuel, or by unit or peak output where none is known."""

import math
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.columns import GENERATOR_TABLES
from ceed_pp.network.fuels import IMPORT, UNKNOWN
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.fuel_tables import EXPORT

# From the bottom of a stack to its top, in the colours that these fuels usually have.
FUEL_COLOURS = {
    "nuclear": "#b8437d",
    "lignite": "#8c6239",
    "coal": "#4d4d4d",
    "waste": "#9c9a6a",
    "geothermal": "#b5402a",
    "biomass": "#2f7d4f",
    "gas": "#e8873a",
    "oil": "#6b4c7a",
    "diesel": "#a58bb8",
    UNKNOWN: "#7f94a8",
    "hydro": "#1f62a8",
    "renewable": "#7cc49a",
    "wind": "#62b8e8",
    "solar": "#f2cf3c",
    "storage": "#c792ea",
    IMPORT: "#9aa0a6",
    EXPORT: "#c3c7cc",
    "load": "#d9a5a0",
}
# For bands that are no such fuel. They come from Tol's muted palette.
OTHER_COLOURS = ["#332288", "#cc6677", "#117733", "#ddcc77", "#882255", "#44aa99", "#999933"]
OTHER_COLOURS += ["#aa4499"]
SIZE_CLASSES = 5
SMALL_FUELS = "other fuels"
HOURS_PER_DAY = 24


class Stack(NamedTuple):
    """A column per band, from the axis outwards. What is drawn from the net lies `below` it."""

    above_mw: pd.DataFrame
    below_mw: pd.DataFrame
    colours: dict[str, str]

    @property
    def net_mw(self) -> pd.DataFrame:
        """Each band's two sides together."""
        return self.above_mw.add(self.below_mw, fill_value=0.0)[list(self.colours)]


def stack_of(p_mw: pd.DataFrame, units: pd.DataFrame) -> Stack:
    """`p_mw` has a column for each row of `units`, which gives their name, et and fuel.

    As in the net, loads and stores count what they draw as positive.
    """
    sign = np.where(units["et"].isin(GENERATOR_TABLES), 1.0, -1.0)
    fed_mw = p_mw.fillna(0.0).to_numpy() * sign
    band = _bands(np.abs(fed_mw), units)
    sides = []
    for side_mw in (fed_mw.clip(min=0), fed_mw.clip(max=0)):
        summed = pd.DataFrame(side_mw.T, columns=p_mw.index).groupby(band, observed=True).sum().T
        summed.columns = list(summed.columns)
        sides.append(summed.loc[:, summed.abs().max() > VISIBLE_MW])
    above, below = sides[0], sides[1].rename(columns={IMPORT: EXPORT})
    return Stack(above, below, colours_of([*above, *below]))


def colours_of(bands: list[str]) -> dict[str, str]:
    others = cycle(OTHER_COLOURS)
    return {band: FUEL_COLOURS.get(band) or next(others) for band in dict.fromkeys(bands)}


def _bands(size_mw: Floats, units: pd.DataFrame) -> pd.Categorical:
    """By unit. The categories are in the order of the stack."""
    fuel = units.get("fuel", pd.Series(UNKNOWN, units.index)).to_numpy(dtype=object, copy=True)
    energy = size_mw.sum(axis=0)
    by_energy = pd.Series(energy).groupby(fuel).sum().sort_values(ascending=False)
    unlisted = [name for name in by_energy.index if name not in FUEL_COLOURS]
    if len(unlisted) > len(OTHER_COLOURS):
        fuel[np.isin(fuel, unlisted[len(OTHER_COLOURS) - 1 :])] = SMALL_FUELS
        unlisted.append(SMALL_FUELS)

    unknown = np.flatnonzero(fuel == UNKNOWN)
    if len(unknown) + len(unlisted) <= len(OTHER_COLOURS):
        fuel[unknown] = units["name"].to_numpy()[unknown]
    elif len(unknown) and energy[unknown].sum() > energy.sum() / 2:
        peak_mw = size_mw.max(axis=0)
        unknown = unknown[np.argsort(-peak_mw[unknown], kind="stable")]
        fuel[unknown] = _size_classes(peak_mw[unknown], energy[unknown])
    order = dict.fromkeys([*fuel[unknown], *unlisted, *FUEL_COLOURS])
    return pd.Categorical(fuel, list(order))


def _size_classes(peak_mw: Floats, energy: Floats) -> np.ndarray:
    """For units by falling peak output. Each class gives about the same energy."""
    share_before = (np.cumsum(energy) - energy) / energy.sum()
    number = np.minimum(SIZE_CLASSES * share_before, SIZE_CLASSES - 1).astype(int)
    labels = np.empty(len(number), dtype=object)
    for members in (number == size_class for size_class in np.unique(number)):
        ends = (peak_mw[members].min(), peak_mw[members].max())
        sizes = dict.fromkeys(f"{end:.0f}" if end >= 100 else f"{end:.2g}" for end in ends)
        count = "1 unit" if members.sum() == 1 else f"{members.sum()} units"
        labels[members] = f"{count}, peak {'-'.join(sizes)} MW"
    return labels


class Steps(NamedTuple):
    stack: Stack
    lines: pd.DataFrame
    first_row: Ints  # of each step
    duration_h: "pd.Series[float]"
    remark: str  # to follow a title


def step_means(
    stack: Stack, lines: pd.DataFrame, duration_h: "pd.Series[float]", most_steps: int
) -> Steps:
    """More rows than a plot can show become means over whole hours or whole days."""
    hours, step, remark = duration_h.to_numpy(), np.arange(len(duration_h)), ""
    if len(hours) > most_steps:
        step_h = math.ceil(hours.sum() / most_steps)
        if step_h > 1:  # or the days' swing would beat against the steps
            step_h = HOURS_PER_DAY * math.ceil(step_h / HOURS_PER_DAY)
        step = (hours.cumsum() - hours).round(6) // step_h
        remark = f", as means over {step_h} h"
    step_hours = pd.Series(hours).groupby(step).sum()

    def means(table: pd.DataFrame) -> pd.DataFrame:
        energy = table.mul(hours, axis=0).groupby(step).sum(min_count=1)
        return energy.div(step_hours, axis=0)

    averaged = Stack(means(stack.above_mw), means(stack.below_mw), stack.colours)
    return Steps(averaged, means(lines), np.unique(step, return_index=True)[1], step_hours, remark)
