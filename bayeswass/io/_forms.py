"""A column of distributions as columns of numbers, and back."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..distributions import polyline
from ..distributions.distances import wasserstein
from ..distributions.distribution import (
    Distribution,
    along,
    from_polyline,
    is_whole,
    segments,
    vertices,
)
from ..distributions.polyline import Tails
from ._cells import AS_ASCII

_HEADER = re.compile(
    r"(?:(.*)[\s_])?(cdf|q|bin)\s*\(\s*([-+]?(?:[.,]?\d|inf\b)[^()]*)(\)?)", re.I | re.S
)
_WIDE = 4096  # Columns beyond which q(p+) is worth its less familiar header.
_MOST_CELLS = 20_000_000


class Header(NamedTuple):
    """A header such as ``access bin(1 to 1.1)``, taken apart."""

    name: str
    kind: str
    numbers: list[str]


def parse(text: str) -> Header | None:
    """None for the header of an ordinary column."""
    if not (match := _HEADER.fullmatch(text.translate(AS_ASCII))):
        return None
    name = text[: len(match[1] or "")].strip()
    kind = match[2].lower()
    numbers = re.split(r"\s*to\s*", match[3].strip(), flags=re.I)
    if kind == "q":  # The order of the values says which side of a jump each one is on.
        numbers = [number.removesuffix("+") for number in numbers]
    if not (name and match[4]) or len(numbers) != (2 if kind == "bin" else 1):
        raise ValueError(
            f"Header {text!r} is not of the form 'name cdf(1.5)', 'name q(0.5)' or "
            "'name bin(1 to 2)'. Correct it, or rename the column."
        )
    return Header(name, kind, numbers)


def decode(kind: str, grid: np.ndarray, row: np.ndarray, tails: Tails = "error") -> Distribution:
    """One run's distribution; ``grid`` has a row for each column, with its header's numbers."""
    if kind == "cdf":
        return Distribution.from_cdf(grid[:, 0], row, tails=tails)
    if kind == "q":
        return Distribution.from_quantiles(grid[:, 0], row, tails=tails)
    masses = polyline.masses(row, "the bins' masses", len(grid))
    return from_polyline(*polyline.from_pieces(grid[:, 0], grid[:, 1], masses))


def overlap(bins: np.ndarray) -> bool:
    low, high = bins[np.lexsort(bins.T[::-1])].T
    return bool((low > high).any() or (low[1:] < high[:-1]).any())


class _Form(NamedTuple):
    kind: str
    grid: np.ndarray  # For "q", a second column holds 1 where the limit is taken from above.

    @property
    def cost(self) -> int:
        jumps = self.kind == "q" and self.grid[:, 1].any()
        return max(len(self.grid), _WIDE if jumps else 0)

    def labels(self) -> list[str]:
        first, last = ([repr(x).removesuffix(".0") for x in end] for end in self.grid.T.tolist())
        if self.kind == "bin":
            return [f"bin({low} to {high})" for low, high in zip(first, last)]
        return [
            f"{self.kind}({at}+)" if from_above == "1" else f"{self.kind}({at})"
            for at, from_above in zip(first, last)
        ]

    def row(self, mu: Distribution) -> np.ndarray:
        at, second = self.grid.T
        if self.kind == "cdf":
            return mu.cdf(at)
        if self.kind == "q":
            return np.where(second, along(at, *vertices(mu), "right"), mu.ppf(at))
        _, low, high, mass, _ = segments([mu])
        # Complex numbers sort as pairs do: by the lower edge, and then by the upper.
        bins = np.searchsorted(at + 1j * second, low + 1j * high)
        return np.bincount(bins, mass, len(at))

    def read_back(self, mu: Distribution) -> Distribution:
        return decode(self.kind, self.grid, self.row(mu))

    def is_close(self, mus: Sequence[Distribution]) -> bool:
        """Quantiles are rounded as values are, but a rounded probability can move mass far."""
        return self.kind == "q" or all(
            wasserstein(self.read_back(mu), mu) <= 4e-15 * np.abs(mu.support()).max() for mu in mus
        )


def encode(name: str, mus: Sequence[Distribution]) -> tuple[list[str], np.ndarray]:
    """Headers and cells: the narrowest form that reads back bit for bit.

    Where the runs share no grid there is none. Each is then interpolated at the others' knots,
    which changes it only by rounding. Whole numbers get a column each, though the last bit of a
    probability may then change.
    """
    forms = sorted(_candidate_forms(mus), key=lambda form: form.cost)
    forms = [form for form in forms if len(form.grid) * len(mus) <= _MOST_CELLS]
    by_value = (form for form in forms[:1] if form.kind == "bin" and all(map(is_whole, mus)))
    exact = (form for form in forms if all(form.read_back(mu) == mu for mu in mus))
    close = (form for form in forms if form.is_close(mus))
    form = next(chain(by_value, exact, close), None)
    if form is None:
        raise ValueError(
            f"The distributions in column {name!r} share so few knots that they need more than "
            f"{_MOST_CELLS:,} cells. Put them on one grid, as with "
            "Distribution.from_quantiles(p, mu.ppf(p)), or write fewer runs to a file."
        )
    return [f"{name} {label}" for label in form.labels()], np.array([form.row(mu) for mu in mus])


def _candidate_forms(mus: Sequence[Distribution]) -> list[_Form]:
    bottom, low, high, _, _ = segments(mus)
    levels = np.union1d(bottom, [0.0, 1.0])
    jumps = np.unique(bottom[(bottom > 0) & (low > np.roll(high, 1))])
    both = np.vstack([np.c_[levels, np.zeros(len(levels))], np.c_[jumps, np.ones(len(jumps))]])
    quantiles = _Form("q", np.unique(both, axis=0))
    if (low < high).all():
        values = np.union1d(low, high)
        return [_Form("cdf", np.c_[values, np.zeros(len(values))]), quantiles]
    bins = np.unique(np.c_[low, high], axis=0)
    return [quantiles] if len(bins) < 2 or overlap(bins) else [quantiles, _Form("bin", bins)]
