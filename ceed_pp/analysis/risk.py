"""What the wind that really blows does to a dispatch, over many sampled AC load flows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from ceed_pp.arrays import Floats
from ceed_pp.audit.evaluation import states_from
from ceed_pp.errors import Faults, option_error
from ceed_pp.model import wind
from ceed_pp.nets.reading import Net
from ceed_pp.option_checks import check_choice, check_count, check_number, check_switch
from ceed_pp.options import Options
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Judge
from ceed_pp.search.task import Task
from ceed_pp.sizes import MOST_BATCH_BYTES, check_size

BALANCING = {
    "headroom": "thermal units in the farm's island share the deviation by their "
    "room to move; the slack takes the rest",
    "slack": "the slack takes the whole deviation",
}
SPREAD = ["wind_mw", "thermal_change_mw", "loss_mw", "cost"]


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


def wind_risk(
    net: Net,
    result: DispatchResult,
    *,
    samples: int = 100_000,
    correlation: float | ArrayLike = 0.0,
    balancing: str = "headroom",
    curtail: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int = 1,
    progress: bool = False,
) -> WindRisk:
    """Sample the farms' wind, and solve each sample as an AC load flow. The net is not changed.

    Args:
        result: from `dispatch` or `evaluate` on this net.
        correlation: between the farms' wind, as one number or a matrix, in a Gaussian copula.
        balancing: "headroom": the thermal units in a farm's island share its deviation in
            proportion to their room to move that way. "slack": the slack takes all of it. Either
            way the slack covers the change in loss.
        curtail: farms deliver no more than their schedule. By default they feed in all they have.
    """
    faults = Faults()
    check_count("samples", samples, 2, faults)
    check_choice("balancing", balancing, BALANCING, faults)
    check_switch("curtail", curtail, faults)
    check_number("confidence", confidence, faults, above=0, most=1)
    if not isinstance(result, DispatchResult):
        faults.add_option(
            "result", "it is no result", "Pass what dispatch or evaluate returned for one dispatch"
        )
    faults.raise_any()
    check_size(
        "option samples",
        8 * len(SPREAD) * samples,
        MOST_BATCH_BYTES,
        "bytes of results",
        "Take fewer samples",
    )
    rule = result.options.get("branch_limit", "current")
    task = prepare(
        net, Options.read({"branch_limit": rule, "seed": seed, "threads": threads}, faults), faults
    )
    sampler = _Sampler(
        task,
        _planned_state(task, result),
        _mixing(correlation, int(task.system.units.is_wind.sum())),
        balancing,
        curtail,
        threads,
    )
    options = {
        "correlation": np.asarray(correlation),
        "balancing": balancing,
        "curtail": curtail,
        "seed": seed,
    }
    return sampler.run(
        samples, confidence, np.random.default_rng(seed), progress, storage.plain(options)
    )


def _planned_state(task: Task, result: DispatchResult) -> Floats:
    units = result.units
    if not task.solver or not task.system.units.is_wind.any():
        raise option_error(
            "net",
            "wind risk needs a network and a wind farm",
            "Use a net with branches, and add a farm with create_wind_farm",
        )
    if list(zip(units["et"], units["element"], strict=True)) != task.system.units.keys:
        raise option_error(
            "result", "its units are not those of the net", "Pass the net that was dispatched"
        )
    states = states_from(
        task, {column: units[column].to_numpy()[None] for column in ("p_mw", "q_mvar", "vm_pu")}
    )
    planned = Judge(task).as_given(states).candidate(0)
    if np.isinf(planned.violation):
        raise option_error(
            "result", "its own load flow does not converge", "Dispatch with AC losses first"
        )
    return planned.state


def _mixing(correlation: float | ArrayLike, farms: int) -> Floats:
    """The matrix that gives independent normal draws the wanted correlation."""
    remedy = (
        f"Give a number from -1 to 1, or a symmetric {farms} by "
        f"{farms} matrix with ones on its diagonal"
    )
    try:
        matrix = np.asarray(correlation, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise option_error("correlation", "it is not numeric", remedy) from error
    is_in_range = bool((np.abs(matrix) <= 1).all())
    matrix = np.where(np.eye(farms), 1.0, matrix) if matrix.ndim == 0 else matrix
    if not (
        is_in_range
        and matrix.shape == (farms, farms)
        and np.allclose(matrix, matrix.T)
        and np.allclose(np.diag(matrix), 1)
    ):
        raise option_error("correlation", "it is no correlation between these farms", remedy)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10:
        raise option_error(
            "correlation",
            "no wind can be correlated like that (it is not positive semidefinite)",
            "Weaken the negative entries",
        )
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


@dataclass
class _Sampler:
    task: Task
    planned: Floats
    mixing: Floats
    balancing: str
    curtail: bool
    threads: int

    def __post_init__(self) -> None:
        units = self.task.system.units
        self.wind_units = np.flatnonzero(units.is_wind)
        self.farms = units.curves.wind[self.wind_units]
        self.schedule_mw = self.planned[self.wind_units]
        # The judge prices the thermal units; what the wind costs in a sample is added to that.
        thermal_only = replace(units, curves=units.curves._replace(wind=0 * units.curves.wind))
        self.judge = Judge(
            replace(self.task, system=replace(self.task.system, units=thermal_only)), self.threads
        )
        self.voltage = self.judge.one_as_given(self.planned).voltage
        limits = self.task.limits
        # Balancing is a passing state within the hour, and the wind decides a farm's output.
        is_of_farm = np.isin(limits.bounds.column, self.wind_units)
        watched = np.flatnonzero(
            ~is_of_farm & ~np.isin(limits.limit, ("prohibited_zone", "balance_mw"))
        )
        keys = pd.MultiIndex.from_arrays(
            [limits.et[watched], limits.element[watched], limits.limit[watched]],
            names=["et", "element", "limit"],
        )
        group, self.limit_keys = keys.factorize()
        self.limit_keys.names = keys.names
        self.limit_rows = watched[np.argsort(group, kind="stable")]
        self.limit_starts = np.searchsorted(np.sort(group), np.arange(group.max(initial=-1) + 1))

    def run(
        self,
        samples: int,
        confidence: float,
        rng: np.random.Generator,
        progress: bool,
        options: dict[str, Any],
    ) -> WindRisk:
        outcomes = np.empty((len(SPREAD), samples))
        first = 0
        breach_counts = np.zeros(len(self.limit_keys))
        troubled = 0
        moments = np.zeros((2, 2, len(self.farms)))
        with progress_bar("wind samples", samples, progress) as bar:
            for rows in self.judge.block_sizes(samples):
                available_mw = self._available_mw(rng, rows)
                deviation_mw = np.stack(
                    [self.schedule_mw - available_mw, available_mw - self.schedule_mw]
                ).clip(min=0)
                moments += np.stack([deviation_mw.sum(axis=1), (deviation_mw**2).sum(axis=1)])
                states = self.judge.as_given(self._balanced(available_mw), self.voltage).states
                has_flow = ~np.isnan(states[:, self.task.layout.loss])
                is_breached = (
                    self.task.limits.is_breached(states)[:, self.limit_rows] & has_flow[:, None]
                )
                breach_counts += np.logical_or.reduceat(is_breached, self.limit_starts, axis=1).sum(
                    axis=0
                )
                troubled += int((is_breached.any(axis=1) | ~has_flow).sum())
                outcomes[:, first : first + rows] = np.where(
                    has_flow, self._outcomes(states, deviation_mw), np.nan
                )
                first += rows
                bar.update(rows)
        solved = pd.DataFrame(outcomes.T, columns=SPREAD, copy=False)
        breaches = pd.DataFrame(
            {"probability": breach_counts / samples}, index=self.limit_keys
        ).reset_index()
        change_mw = solved["thermal_change_mw"]
        return WindRisk(
            breaches=breaches[breach_counts > 0].sort_values(
                "probability", ascending=False, kind="stable", ignore_index=True
            ),
            breach_probability=troubled / samples,
            diverged_probability=float(change_mw.isna().mean()),
            reserve_up_mw=max(float(change_mw.quantile(confidence)), 0.0),
            reserve_down_mw=max(-float(change_mw.quantile(1 - confidence)), 0.0),
            spread=solved.describe(percentiles=[0.05, 0.5, 0.95])
            .drop("count")
            .T.rename_axis("quantity"),
            farms=self._farm_table(moments / samples, samples),
            samples=samples,
            confidence=confidence,
            options=options,
        )

    def _available_mw(self, rng: np.random.Generator, rows: int) -> Floats:
        exponential = -log_ndtr(-rng.standard_normal((rows, len(self.farms))) @ self.mixing)
        speeds = self.farms[:, wind.SCALE] * exponential ** (1 / self.farms[:, wind.SHAPE])
        return wind.available_mw(self.farms.T, speeds)

    def _balanced(self, available_mw: Floats) -> Floats:
        system = self.task.system
        units = self.task.system.units
        planned_mw = self.planned[: self.task.layout.q]
        states = np.tile(self.planned, (len(available_mw), 1))
        states[:, self.wind_units] = (
            np.minimum(available_mw, self.schedule_mw) if self.curtail else available_mw
        )
        for island in (
            np.unique(system.unit_island[self.wind_units]) if self.balancing == "headroom" else ()
        ):
            farms = self.wind_units[system.unit_island[self.wind_units] == island]
            thermal = np.flatnonzero(
                (system.unit_island == island) & (units.sign > 0) & ~units.is_wind
            )
            lacking_mw = (planned_mw[farms] - states[:, farms]).sum(axis=1, keepdims=True)
            down_mw, up_mw = (system.likely_window_mw[thermal] - planned_mw[thermal, None]).T
            room_mw = np.where(lacking_mw > 0, up_mw.clip(min=0), down_mw.clip(max=0))
            total_mw = room_mw.sum(axis=1, keepdims=True)
            states[:, thermal] += room_mw * np.divide(
                lacking_mw, total_mw, out=0 * total_mw, where=total_mw != 0
            ).clip(0, 1)
        return states

    def _outcomes(self, states: Floats, deviation_mw: Floats) -> Floats:
        layout, units = self.task.layout, self.task.system.units
        change_mw = (states[:, : layout.q] - self.planned[: layout.q]) @ (
            units.sign * ~units.is_wind
        )
        wind_cost = (
            self.farms[:, wind.DIRECT] @ self.schedule_mw
            + deviation_mw[0] @ self.farms[:, wind.SHORTFALL]
            + deviation_mw[1] @ self.farms[:, wind.SURPLUS]
        )
        loss_mw = states[:, layout.loss] + self.task.system.grid.dcline_loss_mw
        return np.stack(
            [
                states[:, self.wind_units].sum(axis=1),
                change_mw,
                loss_mw,
                states[:, layout.cost] + wind_cost,
            ]
        )

    def _farm_table(self, moments: Floats, samples: int) -> pd.DataFrame:
        mean = moments[0]
        error = np.sqrt((moments[1] - moments[0] ** 2).clip(min=0) / (samples - 1))
        exact = np.array(
            [
                wind.expected_deviation_mw(*each)
                for each in zip(self.farms, self.schedule_mw, strict=True)
            ]
        ).T
        table: dict[str, Any] = {
            "name": [self.task.system.units.name[unit] for unit in self.wind_units],
            "p_mw": self.schedule_mw,
        }
        for side, name in enumerate(("shortfall", "surplus")):
            table |= {
                f"{name}_mw": mean[side],
                f"{name}_error_mw": error[side],
                f"exact_{name}_mw": exact[side],
            }
        return pd.DataFrame(table)
