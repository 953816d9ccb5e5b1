"""The batches on which load flows are timed."""

import numpy as np

TOLERANCE_PU = 1e-8
NETS = {  # and their rows
    "ieee30": 4000,
    "case118": 1000,
    "case300": 400,
    "case1354pegase": 100,
    "case9241pegase": 24,
}


def random_rows(net, rows):
    """Each gen within 10 % of its stored output, with the total kept."""
    stored = net.gen.p_mw.to_numpy()
    p_mw = stored * np.random.default_rng(0).uniform(0.9, 1.1, (rows, len(stored)))
    return p_mw + np.outer(stored.sum() - p_mw.sum(axis=1), np.abs(stored) / np.abs(stored).sum())
