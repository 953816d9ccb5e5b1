"""WindRisk: what the wind that really blows does to a dispatch."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ceed_pp.results import storage, text

BALANCING = {
    "headroom": "thermal units in the farm's island share the deviation by their "
    "room to move; the slack takes the rest",
    "slack": "the slack takes the whole deviation",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WindRisk(storage.Saveable, text.Readable):
    """What sampled wind does to a dispatch.

    Attributes:
        breaches: each limit that any sample breaches, with its `probability`.
        breach_probability: that at least one limit is breached, or the load flow diverges.
        reserve_up_mw, reserve_down_mw: the rise and the fall in the other units' output, change
            of loss included, that is not exceeded with probability `confidence`.
        spread: mean, standard deviation and quantiles of wind, that change, loss and cost.
        farms: sampled mean shortfall and surplus with their errors, beside the closed form.
    """

    breaches: pd.DataFrame
    breach_probability: float
    diverged_probability: float
    reserve_up_mw: float
    reserve_down_mw: float
    spread: pd.DataFrame
    farms: pd.DataFrame
    samples: int
    confidence: float
    options: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return storage.document("wind risk", vars(self))

    def _tables(self) -> dict[str, pd.DataFrame]:
        summary = [
            (name, value) for name, value in vars(self).items() if isinstance(value, int | float)
        ]
        return {
            "breaches": self.breaches,
            "risk": pd.DataFrame(summary, columns=["figure", "value"]),
            "spread": self.spread,
            "farms": self.farms,
        }

    def _sections(self) -> list[text.Section]:
        reserve = f"{self.reserve_up_mw:.2f} MW up, {self.reserve_down_mw:.2f} MW down"
        figures = {
            "balancing": BALANCING[self.options["balancing"]],
            "wind above schedule": "is curtailed" if self.options["curtail"] else "is fed in",
            "any limit breached": f"{100 * self.breach_probability:.2f} % of samples",
            "no load flow": f"{100 * self.diverged_probability:.2f} % of samples",
            f"reserve at {100 * self.confidence:g} %": reserve,
        }
        return [
            text.Section(f"Wind risk over {self.samples:,} samples", figures),
            text.Section("Chance of each breach", self.breaches, text.MOST_LIMIT_ROWS),
            text.Section("Spread", self.spread),
            text.Section("Farms: sampled against closed form", self.farms),
        ]
