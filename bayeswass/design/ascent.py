"""Joint ascent: moving all the runs of a design of distributions together, in quantile space.

A distribution on [0, 1] obeys the cap exactly when its quantile function is
``u / tau + (1 - 1 / tau) G(u)`` with G non-decreasing in [0, 1], and L_p distances between the G
are proportional to W_p. Each G is a staircase here, a (2, steps) array of the steps' right ends
and heights. Both move, so a few steps reach the designs that need dozens of bins in a histogram.
"""

import math

import numpy as np

from ..distributions.distribution import Distribution
from ..support.compiling import compiled
from .goal import Goal

_MOMENTUM = 0.8


def as_stairs(mus: list[Distribution], tau: float, steps: int) -> np.ndarray:
    """Approximations on equal steps. Heights leave [0, 1] where a distribution breaks the cap."""
    u = (np.arange(steps) + 0.5) / steps
    stairs = np.empty((len(mus), 2, steps))
    stairs[:, 0] = np.arange(1, steps + 1) / steps
    for row, mu in zip(stairs, mus):
        row[1] = np.clip((mu.ppf(u) - u / tau) / (1 - 1 / tau), -100, 100)
    return stairs


def random_stairs(n: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    rises = rng.gamma(rng.uniform(0.1, 1, (n, 2, 1)), size=(n, 2, steps + 1)) + 1e-300
    stairs = np.cumsum(rises, axis=2)
    stairs = stairs[..., :-1] / stairs[..., -1:]
    stairs[:, 0] /= stairs[:, 0, -1:]
    return stairs


def as_masses(stairs: np.ndarray, tau: float, bins: int) -> np.ndarray:
    """The probability that each staircase's distribution gives to each of the equal bins."""
    u = np.pad(stairs[:, 0].repeat(2, axis=1), ((0, 0), (1, 0)))[:, :-1]
    quantiles = u / tau + (1 - 1 / tau) * stairs[:, 1].repeat(2, axis=1)
    edges = np.linspace(0, 1, bins + 1)
    return np.diff([np.interp(edges, *curve) for curve in zip(quantiles, u)])


def ascend(runs: np.ndarray, fixed: np.ndarray, goal: Goal, exponents: np.ndarray) -> np.ndarray:
    """Improve ``runs`` in place by projected gradient steps; return their matrix of distances."""
    velocity = np.zeros_like(runs)
    for exponent in exponents:
        starts, others = goal.neighbours(_to_targets(runs, fixed, goal), exponent)
        offset = len(runs) if goal.covers else 0
        _move(runs, fixed, velocity, starts, others + offset, goal.p, exponent)
    return _to_targets(runs, fixed, goal)


def _to_targets(runs: np.ndarray, fixed: np.ndarray, goal: Goal) -> np.ndarray:
    if goal.covers:
        return gaps(runs, fixed, goal.p)
    own = gaps(runs, runs, goal.p)
    np.fill_diagonal(own, np.inf)
    return np.hstack([own, gaps(runs, fixed, goal.p)])


@compiled
def gaps(a: np.ndarray, b: np.ndarray, p: float) -> np.ndarray:
    out = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] = _gap(a, i, b, j, p)
    return out


@compiled
def slope(z: float, p: float) -> float:
    """The derivative of ``|z|^p / p``."""
    if p == 2.0 or z == 0.0:
        return z
    return math.copysign(1.0 if p == 1.0 else abs(z) ** (p - 1), z)


@compiled
def _cost(z: float, p: float) -> float:
    return z * z if p == 2.0 else abs(z) if p == 1.0 else abs(z) ** p


@compiled
def _gap(a: np.ndarray, i: int, b: np.ndarray, j: int, p: float) -> float:
    s, t, bottom, total = np.uint64(0), np.uint64(0), 0.0, 0.0
    while bottom < 1.0:
        end_a, end_b = a[i, 0, s], b[j, 0, t]
        top = min(end_a, end_b)
        total += (top - bottom) * _cost(a[i, 1, s] - b[j, 1, t], p)
        s, t, bottom = s + np.uint64(end_a == top), t + np.uint64(end_b == top), top
    return math.sqrt(total) if p == 2.0 else total if p == 1.0 else total ** (1 / p)


@compiled
def _move(
    runs: np.ndarray,
    fixed: np.ndarray,
    velocity: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    p: float,
    exponent: float,
) -> None:
    """Ten steps with momentum. ``others`` counts through the runs and then the fixed rows."""
    n, _, steps = runs.shape
    distance, force, trial = np.empty(n + len(fixed)), np.empty((2, steps)), np.empty((2, steps))
    metric, pools = np.ones((2, steps)), np.empty((3, steps))
    for _ in range(10):
        for i in range(n):
            critical = np.inf if exponent < 0 else 0.0
            for j in others[starts[i] : starts[i + 1]]:
                gap = _gap(runs, i, runs, j, p) if j < n else _gap(runs, i, fixed, j - n, p)
                distance[j] = gap = max(gap, 1e-9)
                critical = min(critical, gap) if exponent < 0 else max(critical, gap)
            force[:], stiffness = 0.0, 1e-300
            for j in others[starts[i] : starts[i + 1]]:
                gap = float(distance[j])
                if abs(exponent * (gap - critical)) < 8 * max(gap, critical):
                    weight = math.pow(gap / critical, exponent - 1)
                    other = runs[j] if j < n else fixed[j - n]
                    stiffness += _pull(force, runs[i], other, p, gap, weight, exponent < 0)
            # Near a Newton step, since the curvature of d^k is about k / d times its slope.
            rate = math.copysign(critical / (abs(exponent) + p), exponent) / stiffness
            for s in range(steps):
                metric[1, s] = 0.01 + runs[i, 0, s] - (runs[i, 0, s - 1] if s else 0.0)
            for k in range(2):
                for s in range(steps):
                    trial[k, s] = runs[i, k, s] + _MOMENTUM * velocity[i, k, s]
                    trial[k, s] -= rate * force[k, s] / metric[k, s]
                _isotonic(trial[k], metric[k], pools)
                trial[0, steps - 1] = 1.0
                for s in range(steps):
                    velocity[i, k, s], runs[i, k, s] = trial[k, s] - runs[i, k, s], trial[k, s]


@compiled
def _pull(
    force: np.ndarray,
    run: np.ndarray,
    other: np.ndarray,
    p: float,
    gap: float,
    weight: float,
    ends: bool,
) -> float:
    """Add the weighted gradient of the distance ``gap``, and return its weighted squared size."""
    steps, t, bottom, size = run.shape[1], 0, 0.0, 1.0
    for s in range(steps):
        while True:
            top, z = min(run[0, s], other[0, t]), (run[1, s] - other[1, t]) / gap
            if top > bottom:
                force[1, s] += weight * slope(z, p) * (top - bottom)
            bottom = top
            if other[0, t] >= run[0, s]:
                break
            t += 1
        if ends and s < steps - 1:
            part = (_cost(z, p) - _cost((run[1, s + 1] - other[1, t]) / gap, p)) * gap / p
            part = min(max(part, -10.0), 10.0)  # For a large p it can be huge, over a tiny range.
            force[0, s] += weight * part
            size += part * part
    return weight * size


@compiled
def _isotonic(values: np.ndarray, weights: np.ndarray, pools: np.ndarray) -> None:
    """Project onto the non-decreasing rows in [0, 1], by pooling adjacent violators."""
    k = 0  # ``pools`` holds each pool's mean, its weight and its first entry.
    for s in range(len(values)):
        mean, weight, first = values[s], weights[s], float(s)
        while k and pools[0, k - 1] > mean:
            k -= 1
            weight, first = weight + pools[1, k], pools[2, k]
            mean += (pools[0, k] - mean) * pools[1, k] / weight
        pools[0, k], pools[1, k], pools[2, k] = mean, weight, first
        k += 1
    for s in range(len(values) - 1, -1, -1):
        k -= s < pools[2, k - 1]
        values[s] = min(max(pools[0, k - 1], 0.0), 1.0)
