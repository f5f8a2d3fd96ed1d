"""The sliced W2 distance: the root mean square of W2 between projections onto fixed directions."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..support.progress import tracked
from ..support.threads import blocks
from .distances import Packed, between
from .joint import JointDistribution, boxes, matched

_IN_THE_PLANE = 32
_LINES, _STEPS = 20, 150  # In more dimensions, so many for each, and the steps that even them.
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])


def sliced_wasserstein(a: Any, b: Any = None, *, directions: Any = None) -> Any:
    """Sliced W2 between two joint distributions, in their own units; the same at every call.

    Given lists it is a matrix, as in `wasserstein_matrix`. ``directions`` are unit vectors, one in
    each row, to use in place of the even ones.
    """
    lists = [
        list(own) if isinstance(own, Iterable) else [own] for own in (a, a if b is None else b)
    ]
    if not all(lists):
        return np.zeros([*map(len, lists)])
    names = getattr(lists[0][0], "names", ())
    first, second = (
        [matched(mu, names, f"{label}[{i}]") for i, mu in enumerate(own)]
        for label, own in zip("ab", lists)
    )
    axes = even_directions(names) if directions is None else np.asarray(directions, dtype=float)
    if axes.ndim != 2 or axes.shape[1] != len(names) or not np.allclose((axes**2).sum(axis=1), 1):
        raise ValueError(f"directions needs a unit vector of {len(names)} numbers in each row.")
    total = 0.0
    for part in tracked(
        "Measuring", blocks(len(axes), 4)
    ):  # A few at a time, which bounds the memory.
        own = project(first, axes[part])
        total = total + (part.stop - part.start) * squared(
            own, own if b is None else project(second, axes[part])
        )
    distances: Any = np.sqrt(total / len(axes))
    return (
        distances if isinstance(a, Iterable) or isinstance(b, Iterable) else float(distances[0, 0])
    )


def even_directions(names: Sequence[Hashable]) -> np.ndarray:
    """A row for each. A coordinate gets its column by its name, so their order does not matter."""
    return _directions(len(names))[:, np.argsort(np.argsort([*map(str, names)]))]


@cache
def _directions(d: int) -> np.ndarray:
    """Beyond the plane, the lines repel each other from a fixed start, to even out higher moments.

    Their second moments are made exactly even, so the distance is exact for a shift.
    """
    if d == 2:
        angles = np.pi * np.arange(_IN_THE_PLANE) / _IN_THE_PLANE
        return np.column_stack([np.cos(angles), np.sin(angles)])
    axes = ndtri(np.arange(1, _LINES * d + 1)[:, None] ** 2 * np.sqrt(_PRIMES[:d]) % 1)
    for step in range(_STEPS + 50):
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        sizes, turn = np.linalg.eigh(axes.T @ axes * d / len(axes))
        axes = axes @ (turn / np.sqrt(sizes)) @ turn.T
        if step < _STEPS:
            cosines = axes @ axes.T
            push = (cosines**3 * (1 + cosines**2)) @ axes
            axes -= (push - (push * axes).sum(axis=1, keepdims=True) * axes) * 2 * d / len(axes)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


class Projections(NamedTuple):
    """Quantile functions, as pieces. Each array has a row for each direction, or one for all."""

    tops: np.ndarray
    lows: np.ndarray
    slopes: np.ndarray
    starts: np.ndarray  # The first piece of each distribution, and the end.

    def packed(self) -> Iterator[Packed]:
        for top, low, slope in zip(*np.broadcast_arrays(self.tops, self.lows, self.slopes)):
            bottom = np.roll(top, 1)
            bottom[self.starts[:-1]] = 0.0
            yield Packed(np.column_stack([top, bottom, low, slope]), self.starts)


def project(mus: Any, axes: np.ndarray, origins: np.ndarray | None = None) -> Projections:
    """Each distribution, less its row of ``origins``, along each row of ``axes``."""
    sizes = [
        len(weights) if widths is None else 2 * len(weights)
        for _, weights, widths in map(boxes, mus)
    ]
    starts = np.cumsum([0, *sizes])
    has_cells = any(boxes(mu)[2] is not None for mu in mus)
    is_even = not has_cells and all(np.ptp(boxes(mu)[1]) == 0 for mu in mus)
    tops, lows, slopes = (
        np.zeros((rows, starts[-1]))
        for rows in (1 if is_even else len(axes), len(axes), len(axes) if has_cells else 1)
    )
    for i, (centres, weights, widths) in enumerate(map(boxes, mus)):
        own = slice(*starts[i : i + 2])
        heights = axes @ (centres - (0 if origins is None else origins[i])).T
        if widths is not None:
            lengths = np.sqrt(axes**2 @ widths.T**2)
            tops[:, own], lows[:, own], slopes[:, own] = _spread(heights, lengths, weights)
        elif is_even:
            tops[:, own], lows[:, own] = np.arange(1, sizes[i] + 1) / sizes[i], np.sort(heights)
        else:
            order = np.argsort(heights)
            tops[:, own] = weights[order].cumsum(axis=1)
            lows[:, own] = np.take_along_axis(heights, order, 1)
    tops[:, starts[1:] - 1] = 1.0
    return Projections(np.minimum(tops, 1, out=tops), lows, slopes, starts)


def _spread(
    heights: np.ndarray, lengths: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A cell's shadow is taken to be even, with the right mean and variance."""
    ends = np.hstack([heights - lengths / 2, heights + lengths / 2])
    order = np.argsort(ends)
    ends = np.take_along_axis(ends, order, 1)
    densities = np.take_along_axis(
        np.hstack([weights / lengths, -weights / lengths]), order, 1
    ).cumsum(axis=1)
    gaps = np.diff(ends, append=ends[:, -1:])
    masses = densities.clip(0) * gaps
    masses /= masses.sum(axis=1, keepdims=True)
    return masses.cumsum(axis=1), ends, np.divide(gaps, masses, out=0 * gaps, where=masses > 1e-14)


def squared(a: Projections, b: Projections) -> np.ndarray:
    """The mean over the directions of W2 squared."""
    total = np.zeros((len(a.starts) - 1, len(b.starts) - 1))
    for first, second in zip(a.packed(), b.packed()):
        distances = between(first, first if a is b else second)
        total += np.square(distances, out=distances)
    return total / len(a.lows)


def quantiles(
    mus: Sequence[JointDistribution], scales: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """A row for each distribution, with these quantiles along each even direction."""
    axes, rows = even_directions(mus[0].names) / scales, []
    for mu in mus:
        tops, lows, _, _ = project([mu], axes)
        rows.append([np.interp(levels, *own) for own in zip(*np.broadcast_arrays(tops, lows))])
    return np.reshape(rows, (len(mus), -1))


def pooled_scales(mus: Any) -> np.ndarray:
    """Each coordinate's sd in the equal mixture; for one that never varies, its size or one."""
    means = np.array([mu.mean() for mu in mus])
    sds = np.sqrt(np.mean([mu.cov().diagonal() for mu in mus], axis=0) + means.var(axis=0))
    sizes = np.abs(means).max(axis=0)
    return np.where(sds > 1e-13 * sizes, sds, np.where(sizes > 0, sizes, 1.0))
