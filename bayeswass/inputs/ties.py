"""Inputs that are tied in the training runs, as shares that add up to one are."""

from collections.abc import Hashable, Mapping

import numpy as np

_TIGHT = 0.02  # Of the spread that independent inputs would have in their narrowest direction.
_NOTICED = 0.01  # In standard deviations.


class Ties:
    """The linear combinations of the inputs' locations that the runs hardly vary."""

    def __init__(self, locations: Mapping[Hashable, np.ndarray], scales: np.ndarray) -> None:
        self.names = list(locations)
        self._scales = scales[:, None]
        self._directions = np.empty((0, len(scales)))
        self._limits = np.empty((0, 1))
        if not self.names:
            return
        table = np.array(list(locations.values()), dtype=float)
        self._centre = table.mean(axis=1, keepdims=True)
        d, n = table.shape
        if n < d + 3:  # So few runs would be tied by chance.
            return
        standardised = (table - self._centre) / self._scales
        directions, sds, _ = np.linalg.svd(standardised, full_matrices=False)
        sds /= np.sqrt(n)
        tight = sds < _TIGHT * (1 - np.sqrt(d / n)) ** 2
        self._directions = directions.T[tight]
        self._limits = _NOTICED + 10 * sds[tight, None]

    def __len__(self) -> int:
        return len(self._directions)

    def departures(self, locations: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """How far each run (columns) breaks each tie (rows), in sd; zero where it keeps to it."""
        table = np.array(np.broadcast_arrays(*(locations[name] for name in self.names)))
        gaps = self._directions @ ((table - self._centre) / self._scales)
        return np.where(np.abs(gaps) > self._limits, gaps, 0.0)

    def involved(self, departures: np.ndarray) -> list[Hashable]:
        """The inputs in the ties that these runs break."""
        moves = np.abs(self._directions.T @ departures).max(axis=1)
        return [name for name, move in zip(self.names, moves) if move > 0.05 * moves.max()]
