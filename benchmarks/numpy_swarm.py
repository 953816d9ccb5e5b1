"""The peer for a whole dispatch: GPSOA in plain NumPy on lightsim2grid's batches.

It has the same equations, repair and budget as the package's, for ieee30_wind in paper mode.
"""

import numpy as np
from flow_speed import lightsim_solver
from scipy.special import gamma, gammainc

import ceed_pp as cp

AGENTS, ITERATIONS = 30, 100


class NumpySwarm:
    def __init__(self, net, admittance, start):
        """The admittance matrix and the start voltages are handed over, outside the timing."""
        self.net, self.admittance, self.start = net, admittance, start
        self.units = {column: values.to_numpy() for column, values in cp.unit_table(net).items()}
        self.low, self.high = self.units["min_p_mw"], self.units["max_p_mw"]

    def cost(self, p_mw):
        thermal, farm = (
            {column: values[part] for column, values in self.units.items()}
            for part in (slice(6), slice(6, 8))
        )
        fuel = (
            thermal["cp0_eur"]
            + thermal["cp1_eur_per_mw"] * p_mw[:, :6]
            + thermal["cp2_eur_per_mw2"] * p_mw[:, :6] ** 2
        )
        scale, shape, cut_in, rated_mw = (
            farm[name]
            for name in ("weibull_scale_m_per_s", "weibull_shape", "cut_in_m_per_s", "rated_p_mw")
        )
        per_mw = (farm["rated_m_per_s"] - cut_in) / rated_mw

        def delivered(mw):
            upper, lower = (
                gammainc(1 / shape, (speed / scale) ** shape)
                for speed in (cut_in + mw * per_mw, cut_in)
            )
            return scale * gamma(1 + 1 / shape) * (upper - lower) / per_mw - mw * np.exp(
                -((farm["cut_out_m_per_s"] / scale) ** shape)
            )

        got = delivered(wind_mw := p_mw[:, 6:])
        wind = (
            farm["direct_cost_per_mwh"] * wind_mw
            + farm["shortfall_cost_per_mwh"] * (wind_mw - got)
            + farm["surplus_cost_per_mwh"] * (delivered(rated_mw) - got)
        )
        return fuel.sum(axis=1) + wind.sum(axis=1)

    def absorb(self, p_mw, surplus_mw, first, units):
        agents = np.arange(len(p_mw))
        for turn in range(len(units)):
            if np.abs(surplus_mw).max() < 1e-10:
                return
            unit = units[(first + turn) % len(units)]
            moved = np.clip(p_mw[agents, unit] - surplus_mw, self.low[unit], self.high[unit])
            surplus_mw = surplus_mw + moved - p_mw[agents, unit]
            p_mw[agents, unit] = moved

    def evaluate(self, solve, positions, needed_mw, rng):
        p_mw = self.low + positions.clip(0, 1) * (self.high - self.low)
        first = rng.integers(56, size=AGENTS)
        self.absorb(p_mw, p_mw.sum(axis=1) - needed_mw, first, np.arange(8))
        for _ in range(12):
            voltage = solve(p_mw[:, 1:6], p_mw[:, 6:])
            p_mw[:, 0] = (
                voltage[:, 0] * np.conj(voltage @ self.admittance[0])
            ).real * self.net.sn_mva
            excess_mw = p_mw[:, 0] - p_mw[:, 0].clip(self.low[0], self.high[0])
            if np.abs(excess_mw).max() < 1e-6:
                break
            self.absorb(p_mw, -1.25 * excess_mw, first, np.arange(1, 8))
        return (p_mw - self.low) / (self.high - self.low), self.cost(p_mw), p_mw.sum(axis=1)

    def run(self, seed):
        rng = np.random.default_rng(seed)
        solve, _ = lightsim_solver(self.net, self.start)
        x, cost, needed_mw = self.evaluate(
            solve, rng.random((AGENTS, 8)), self.net.load.p_mw.sum(), rng
        )
        velocity = np.zeros_like(x)
        own_best = x.copy()
        own_cost = cost.copy()
        for progress in np.arange(1, ITERATIONS) / ITERATIONS:
            mass = (cost.max() - cost) / (np.ptp(cost) or 1.0) + 1e-300
            heavy = np.argsort(-mass)[: max(1, round(AGENTS * (1 - 0.98 * progress)))]
            towards = x[heavy, None] - x
            pull = (
                rng.random(towards.shape[:2])
                * mass[heavy, None]
                / mass.sum()
                / (np.linalg.norm(towards, axis=2) + 1e-12)
            )
            acceleration = 100 * np.exp(-20 * progress) * np.einsum("sa,sad->ad", pull, towards)
            draw = rng.random((4, *x.shape))
            by_swarm = (
                (0.9 - 0.5 * progress) * velocity
                + 2 * draw[0] * (own_best - x)
                + 2 * draw[1] * (own_best[own_cost.argmin()] - x)
            )
            velocity = cp.GPSOA.c3 * draw[3] * by_swarm + cp.GPSOA.c4 * (1 - draw[3]) * (
                draw[2] * velocity + acceleration
            )
            x, cost, needed_mw = self.evaluate(solve, x + velocity, needed_mw, rng)
            own_best[cost < own_cost] = x[cost < own_cost]
            own_cost = np.minimum(cost, own_cost)
        return own_cost.min()
