import numpy as np
import pytest

from ceed_pp.powerflow import polar


def test_angles_are_numpys_to_rounding_all_around_the_circle():
    rng = np.random.default_rng(0)
    on_edges = np.exp(1j * np.radians(np.arange(-157.5, 181, 22.5)))
    anywhere = rng.uniform(0.01, 2, 10_001) * np.exp(1j * rng.uniform(-np.pi, np.pi, 10_001))
    voltage = np.concatenate([on_edges, anywhere, [1, -1, 1j, -1j, 1 + 1e-12j, np.nan]])
    polar.fill_angles(voltage, va_degree := np.empty(len(voltage)))
    assert va_degree == pytest.approx(np.angle(voltage, deg=True), rel=2e-15, abs=0, nan_ok=True)
