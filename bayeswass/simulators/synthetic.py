"""A made-up day on a line of six stations. Times are minutes after midnight."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from ..distributions.distribution import Distribution

CAPACITY = 300
X = 0.5
ACCESS = Distribution.from_histogram([1, 1.25, 1.5, 1.75, 2], [2, 4, 3, 1])
EGRESS = Distribution.from_histogram([0.5, 1, 1.5, 2], [3, 5, 2])

# Per cent of the day's trips, by origin (rows) and destination (columns).
_TRIPS = np.array(
    [
        [0, 14, 9, 7, 6, 4],
        [0, 0, 5, 4, 3, 2],
        [0, 0, 0, 7, 5, 3],
        [0, 0, 0, 0, 10, 6],
        [0, 0, 0, 0, 0, 15],
    ]
)
_PASSENGERS = 72_000
_OPEN, _CLOSE = 6 * 60, 23 * 60
_RUNNING = np.array([2.5, 3.0, 2.0, 3.5, 2.5])
_DWELL = 0.5


def demand() -> pd.DataFrame:
    """A steady flow with peaks at 08:00 and 18:00. It is the same at every call."""
    rng = np.random.default_rng(0)
    minutes = np.arange(_OPEN, _CLOSE) + 0.5
    peaks = 0.30 * norm.pdf(minutes, 8 * 60, 50) + 0.28 * norm.pdf(minutes, 18 * 60, 55)
    day = Distribution.from_histogram(np.arange(_OPEN, _CLOSE + 1), peaks + 0.42 / len(minutes))
    trips = np.arange(_TRIPS.size).repeat(_TRIPS.ravel() * _PASSENGERS // 100)
    origin, destination = np.unravel_index(trips, _TRIPS.shape)
    table = {"origin": origin, "destination": destination, "tap_in": day.rvs(_PASSENGERS, rng)}
    return pd.DataFrame(table).sort_values("tap_in", ignore_index=True)


def timetable() -> tuple[np.ndarray, np.ndarray]:
    """Arrivals and departures: a train every 4 minutes around the peaks, otherwise every 7."""
    starts = [float(_OPEN)]
    while starts[-1] < _CLOSE + 20:
        last = starts[-1]
        peak = 6.5 * 60 <= last < 9.5 * 60 or 16.5 * 60 <= last < 19.5 * 60
        starts.append(last + (4 if peak else 7))
    departures = np.add.outer(starts, np.append(0, np.cumsum(_RUNNING + _DWELL)))
    return departures - _DWELL, departures
