"""Exact Wasserstein distances, by merging the knots of two quantile functions."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.compiling import compiled, compiled_strictly
from ..support.threads import blocks, parallel
from .distribution import Distribution, DistributionLike, Distributions, as_distribution, segments

_MOST_ENTRIES = 10**9
_Cursor = tuple[np.uint64, np.uint64, float]  # A piece of each distribution, and a probability.


class Packed(NamedTuple):
    """Distributions laid out for compiled code."""

    pieces: np.ndarray  # (pieces, 4): top probability, bottom probability, low value, slope.
    starts: np.ndarray  # The first piece of each distribution, and the end.


def pack(mus: Distributions) -> Packed:
    bottom, low, high, mass, starts = segments(mus)
    top = np.roll(bottom, -1)
    top[starts[1:] - 1] = 1.0
    return Packed(np.column_stack([top, bottom, low, (high - low) / mass]), starts)


def centre(packed: Packed) -> tuple[Packed, np.ndarray]:
    """The same distributions moved to a mean of zero, and their means."""
    top, bottom, low, slope = packed.pieces.T
    first = packed.starts[:-1]
    counts = np.diff(packed.starts)
    offsets = low - low[first].repeat(counts)
    moments = (top - bottom) * (offsets + slope * (top - bottom) / 2)
    means = np.add.reduceat(moments, first) if len(first) else np.empty(0)
    pieces = np.column_stack([top, bottom, offsets - means.repeat(counts), slope])
    return Packed(pieces, packed.starts), low[first] + means


def root_mean_squares(packed: Packed) -> np.ndarray:
    top, bottom, low, slope = packed.pieces.T
    high = low + slope * (top - bottom)
    squares = (top - bottom) * (low * low + low * high + high * high) / 3
    return np.sqrt(np.add.reduceat(squares, packed.starts[:-1])) if len(top) else np.empty(0)


def wasserstein(mu: DistributionLike, nu: DistributionLike, p: float = 2) -> float:
    """The distance W_p: the L_p norm of the difference between the two quantile functions."""
    mus = [as_distribution(mu, "mu")]
    nus = [as_distribution(nu, "nu")]
    return float(wasserstein_matrix(mus, nus, p)[0, 0])


def wasserstein_matrix(
    mus: Iterable[DistributionLike], nus: Iterable[DistributionLike] | None = None, p: float = 2
) -> np.ndarray:
    """W_p between every ``mu`` and every ``nu``, or among ``mus``: shape (len(mus), len(nus))."""
    p = checks.order(p, "p")
    a = pack(as_distributions(mus, "mus"))
    b = a if nus is None else pack(as_distributions(nus, "nus"))
    return between(a, b, p)


def as_distributions(values: object, name: str) -> list[Distribution]:
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of distributions, not a {type(values).__name__}.")
    return [as_distribution(value, f"{name}[{i}]") for i, value in enumerate(values)]


def between(a: Packed, b: Packed, p: float = 2.0) -> np.ndarray:
    rows, columns = len(a.starts) - 1, len(b.starts) - 1
    if rows * columns > _MOST_ENTRIES:
        raise ValueError(
            f"A {rows:,} by {columns:,} matrix is over the limit of {_MOST_ENTRIES:,} entries; "
            "compute it in blocks."
        )
    out = np.zeros((rows, columns))
    work = len(a.pieces) * columns + len(b.pieces) * rows
    parallel(
        lambda block: _fill(out, *a, *b, p, a is b, block.start, block.stop),
        blocks(rows, rows // 32 + 1)[::-1],
        worth=work > 1e6,
    )
    return out


def mixed_wasserstein(
    x: ArrayLike,
    mu: DistributionLike,
    y: ArrayLike,
    nu: DistributionLike,
    p: float = 2,
    q: float = 2,
) -> float:
    """The distance W_{q,p} between the runs (x, mu) and (y, nu), from the paper's Theorem 1.

    Its q-th power is the integral over t of ``(|x - y|_p^p + |mu.ppf(t) - nu.ppf(t)|^p)^(q/p)``.
    """
    p, q = checks.order(p, "p"), checks.order(q, "q")
    x = checks.vector(x, "x") if np.size(x) else np.empty(0)
    y = checks.vector(y, "y") if np.size(y) else np.empty(0)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} numbers and y has {len(y)}; they must match.")
    return mixed(x - y, [(as_distribution(mu, "mu"), as_distribution(nu, "nu"))], p, q)


def mixed(
    gaps: np.ndarray, pairs: Sequence[tuple[Distribution, Distribution]], p: float, q: float
) -> float:
    """Theorem 1 for any number of pairs of distributions, all read at the same quantile level."""
    from scipy.integrate import quad

    if p == q or not pairs:
        return float(_norm(np.append(gaps, [wasserstein(*pair, p) for pair in pairs]), p))
    pair_pieces = [(pack([mu]).pieces, pack([nu]).pieces) for mu, nu in pairs]
    cuts = np.unique(
        np.concatenate([[0.0], *(side[:, 0] for pair in pair_pieces for side in pair)])
    )
    first, last = _differences(pair_pieces, cuts)
    pair, piece = np.nonzero(np.sign(first) * np.sign(last) < 0)
    share = first[pair, piece] / (first - last)[pair, piece]
    cuts = np.union1d(cuts, cuts[piece] + share * np.diff(cuts)[piece])
    first, last = _differences(pair_pieces, cuts)
    fixed = np.full((1, first.shape[1]), _norm(np.append(gaps, 0), p))
    first, last = np.vstack([first, fixed]), np.vstack([last, fixed])
    scale = max(_norm(first, p).max(), _norm(last, p).max())
    if scale == 0:
        return 0.0

    def cost(t: float) -> float:
        return np.diff(cuts) @ (_norm(first + t * (last - first), p) / scale) ** q

    integral = quad(cost, 0, 1, epsabs=0, epsrel=1e-11, full_output=True)[0]
    return float(scale * integral ** (1 / q))


def _differences(pair_pieces: list[tuple[np.ndarray, np.ndarray]], cuts: np.ndarray) -> np.ndarray:
    """Each pair's difference at both ends of every piece: shape (2, pairs, pieces)."""
    ends = np.array([cuts[:-1], cuts[1:]])
    gaps = []
    for pair in pair_pieces:
        a, b = (
            side[np.searchsorted(side[:, 0], cuts[1:]).clip(max=len(side) - 1)] for side in pair
        )
        gaps.append(a[:, 2] - b[:, 2] + a[:, 3] * (ends - a[:, 1]) - b[:, 3] * (ends - b[:, 1]))
    return np.stack(gaps, axis=1)


def _norm(values: np.ndarray, p: float) -> np.ndarray:
    """The p-norm along the first axis, without overflow."""
    scale = np.abs(values).max(axis=0, initial=1e-300)
    return scale * np.linalg.norm(values / scale, ord=p, axis=0)


@compiled_strictly
def _fill(
    out: np.ndarray,
    a: np.ndarray,
    a_starts: np.ndarray,
    b: np.ndarray,
    b_starts: np.ndarray,
    p: float,
    symmetric: bool,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        columns = i if symmetric else out.shape[1]
        paired = columns - columns % 2 if p == 2.0 else 0
        for j in range(0, paired, 2):
            out[i, j], out[i, j + 1] = _two_w2(a, a_starts[i], b, b_starts[j], b_starts[j + 1])
        for j in range(paired, columns):
            out[i, j] = distance(a, a_starts[i], b, b_starts[j], p)
        if symmetric:
            for j in range(i):
                out[j, i] = out[i, j]


@compiled
def distance(a: np.ndarray, first_a: int, b: np.ndarray, first_b: int, p: float) -> float:
    """W_p between the distributions whose pieces start at these rows of ``a`` and ``b``."""
    cursor = _start(first_a, first_b)
    total = 0.0
    scale = 1e-300
    if p == 2.0:
        return _finish_w2(a, b, cursor, 0.0)
    while cursor[2] < 1.0:
        cursor, mass, d0, d1 = _step(a, b, cursor)
        gap = max(abs(d0), abs(d1))
        if gap > scale:  # The sum is kept relative to the largest gap, so it cannot overflow.
            total = total * _power(scale / gap, p)
            scale = gap
        if gap > 0.0:
            ratio = math.copysign(min(abs(d0), abs(d1)) / gap, d0 * d1)
            total += mass * _power(gap / scale, p) * _mean_power(ratio, p)
    return scale * _power(total / (p + 1), 1 / p)


@compiled_strictly
def _two_w2(
    a: np.ndarray, first_a: int, b: np.ndarray, first_b: int, second_b: int
) -> tuple[float, float]:
    """Each step of a merge waits for the last, so two merges in one loop overlap their waits."""
    one, other = _start(first_a, first_b), _start(first_a, second_b)
    one_total = other_total = 0.0
    while one[2] < 1.0 and other[2] < 1.0:
        one, mass, d0, d1 = _step(a, b, one)
        one_total += _squared_gap(mass, d0, d1)
        other, mass, d0, d1 = _step(a, b, other)
        other_total += _squared_gap(mass, d0, d1)
    return _finish_w2(a, b, one, one_total), _finish_w2(a, b, other, other_total)


@compiled
def _finish_w2(a: np.ndarray, b: np.ndarray, cursor: _Cursor, total: float) -> float:
    while cursor[2] < 1.0:
        cursor, mass, d0, d1 = _step(a, b, cursor)
        total += _squared_gap(mass, d0, d1)
    return math.sqrt(total / 3)


@compiled
def _start(first_a: int, first_b: int) -> _Cursor:
    return np.uint64(first_a), np.uint64(first_b), 0.0  # Unsigned needs no wrap-around check.


@compiled
def _step(a: np.ndarray, b: np.ndarray, cursor: _Cursor) -> tuple[_Cursor, float, float, float]:
    """Go to the next knot: the new cursor, the mass passed, and the gap at both of its ends."""
    i, j, bottom = cursor
    top_a, top_b = a[i, 0], b[j, 0]
    top = min(top_a, top_b)
    d0 = (a[i, 2] - b[j, 2]) + (a[i, 3] * (bottom - a[i, 1]) - b[j, 3] * (bottom - b[j, 1]))
    d1 = d0 + (a[i, 3] - b[j, 3]) * (top - bottom)
    # Whichever piece ends here is left behind, without a branch that would be mispredicted.
    next_i = i + np.uint64(top_a <= top_b)
    next_j = j + np.uint64(top_b <= top_a)
    return (next_i, next_j, top), top - bottom, d0, d1


@compiled
def _squared_gap(mass: float, d0: float, d1: float) -> float:
    """Three times the integral of the squared gap."""
    return mass * (d0 * d0 + d1 * d1 + d0 * d1)


@compiled
def _power(x: float, p: float) -> float:
    return x if p == 1.0 else x**p


@compiled
def _mean_power(ratio: float, p: float) -> float:
    """(p + 1) times the mean of |z|^p as z runs evenly from ``ratio`` to 1."""
    if ratio <= 0.0:
        return (1 - ratio * _power(-ratio, p)) / (1 - ratio)
    if p == 1.0 or ratio == 1.0:
        return p + ratio
    return -math.expm1((p + 1) * math.log(ratio)) / (1 - ratio)
