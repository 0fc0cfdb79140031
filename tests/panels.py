"""A small balanced panel, for tests that are about the interface and not the design."""

import numpy as np
import pandas as pd


def balanced(units=10, years=6, slope=0.5, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    excluded, z, noise, error = rng.normal(size=(4, len(unit)))
    x = excluded + noise / 2
    columns = {"unit": unit, "year": year, "treated": unit % 2, "x": x, "z": z}
    columns |= {"excluded": excluded, "y": slope * x + z / 3 + unit % 3 + error}
    return pd.DataFrame(columns).assign(state=[f"s{u // 2}" for u in unit])
