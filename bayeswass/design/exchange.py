"""The exchange search behind Latin hypercubes, maximum projection and the pairing.

A move swaps one input between two runs. It changes two rows of the matrix of distances, so it
costs O(n). Moves are annealed on the sum of a high inverse power of the distances.
"""

import math
from collections.abc import Callable, Sequence
from itertools import permutations, product

import numpy as np

from ..support.compiling import compiled
from ..support.progress import progress
from ..support.threads import parallel, spawn
from .mixed_distance import Layout, fill_row, lay_out, powers
from .scaling import Scaled

_STAGES = 24
_MOST_PAIRINGS = 50_000


def pair(runs: Scaled, p: float, q: float, rng: np.random.Generator, show: bool) -> np.ndarray:
    """The order of each input but the numbers, (inputs, runs), that best separates the runs."""
    held = 0 if len(runs.x) else 1  # One base design stays as it is.
    n = runs.n
    count = len(runs.others) + len(runs.mus)
    free = count - held
    if free < 1:
        return np.tile(np.arange(n), (count, 1))
    if math.factorial(n) ** free <= _MOST_PAIRINGS and n ** (free + 1) <= 256:
        return _exhaustive(lay_out(runs, p, q, nodes=2000), free)
    inputs = range(len(runs.x) + held, len(runs.x) + count)
    return anneal(lay_out(runs, p, q), inputs, rng, "Pairing", show).which


def _exhaustive(runs: Layout, free: int) -> np.ndarray:
    """Try every pairing. Ties in the smallest distance go to the next smallest, and so on."""
    inputs, n = runs.which.shape
    shape = (n,) * (free + 1)
    cells = np.indices(shape).reshape(free + 1, -1)  # Every run that a pairing can hold.
    table = powers(runs._replace(x=runs.x.take(cells[0], axis=1), which=cells[-inputs:].copy()))
    identity = tuple(range(n))
    orders = np.array(
        [(identity, *free_orders) for free_orders in product(permutations(identity), repeat=free)]
    )
    chosen = np.ravel_multi_index(tuple(orders.transpose(1, 0, 2)), shape)
    i, j = np.triu_indices(n, 1)
    distances = np.sort(table[chosen[:, i], chosen[:, j]], axis=1)
    return orders[np.lexsort(distances.T[::-1])[-1], -inputs:]


def anneal(
    runs: Layout,
    inputs: Sequence[int],
    rng: np.random.Generator,
    label: str,
    show: bool,
    first: int = 0,
) -> Layout:
    """Rearrange these inputs (numeric ones count first) among the runs from ``first`` on.

    Columns of ``x`` beyond the number of runs are spare values, which may be swapped in.
    """
    n = runs.which.shape[1]
    # The time of a move, in rough nanoseconds a run, sets how many there is time for.
    usual = runs.p in (0, 1, 2) and runs.q in (0, 1, 2)
    terms = len(runs.x) + len(runs.which) * (1 + 2 * len(runs.weights))
    work = n * (6 + terms * (0.5 if usual else 20))
    moves = max(min(3000 * max(n - first, 10) * len(inputs), 1e9 / work), 24 * (n - first))
    starts = 4 if moves * work < 3e8 else 2

    def start(rng: np.random.Generator) -> tuple[float, Layout]:
        return _chain(runs, np.array(inputs), first, int(moves / _STAGES) + 1, rng, advance)

    with progress(label, starts * _STAGES, show) as advance:
        return max(parallel(start, spawn(rng, starts)), key=lambda result: result[0])[1]


def _chain(
    runs: Layout,
    inputs: np.ndarray,
    first: int,
    moves: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> tuple[float, Layout]:
    runs = _copy(runs)
    for c in inputs:
        column = runs.x[c] if c < len(runs.x) else runs.which[c - len(runs.x)]
        rng.shuffle(column[first:])
    best = -np.inf, runs
    for stage in range(_STAGES + 1):
        table = powers(runs)
        np.fill_diagonal(table, np.inf)
        table[:first, :first] = np.inf
        floored = np.maximum(table, 1e-290)
        score = table.min() if runs.p else 1 / np.sum(1 / floored)
        if score > best[0]:
            best = score, _copy(runs)
        if stage < _STAGES:
            done = stage / (_STAGES - 1)
            exponent = 8 * 8**done
            squarings = max(round(math.log2(exponent / runs.q)), 0) if runs.p else 0
            scale = np.median(floored[first:].min(axis=1))
            temperature = 0.04**done
            draws = rng.random((moves, 5))
            _exchange(table, *runs, inputs, first, scale, squarings, temperature, draws)
            advance()
    return best


def _copy(runs: Layout) -> Layout:
    return runs._replace(x=runs.x.copy(), which=runs.which.copy())


@compiled
def _exchange(
    energy: np.ndarray,
    x: np.ndarray,
    which: np.ndarray,
    tables: np.ndarray,
    quantiles: np.ndarray,
    weights: np.ndarray,
    p: float,
    q: float,
    inputs: np.ndarray,
    first: int,
    scale: float,
    squarings: int,
    temperature: float,
    draws: np.ndarray,
) -> None:
    """One move for each row of ``draws``. ``energy`` arrives as the powers of the distances."""
    n = len(energy)
    ceiling = 10 ** (280 / 2**squarings)
    sums = np.empty(n)
    trial = np.empty((2, n))
    total, peak = 0.0, np.inf
    for i in range(n):
        _to_energy(energy[i], scale, squarings, ceiling)
    for move in range(len(draws)):
        if total < 1e-6 * peak:  # Running sums lose their digits once the large terms are gone.
            total = 0.0
            for i in range(n):
                sums[i] = _sum(energy[i])
                total += sums[i] / 2
            peak = total
        c = inputs[int(draws[move, 0] * len(inputs))]
        slots = (x.shape[1] if c < len(x) else n) - first
        a = first + int(draws[move, 1] * (n - first))
        b = first + int(draws[move, 2] * (n - first))
        a = a if sums[a] > sums[b] else b  # The more crowded of two.
        b = first + (a - first + 1 + int(draws[move, 3] * (slots - 1))) % slots
        _swap(x, which, c, a, b)
        change = 0.0
        changed = 2 if b < n else 1
        allowed = -temperature * math.log(1 - draws[move, 4]) * total / (n - first)
        for k in range(changed):
            change -= _sum(energy[b if k else a])
        for k in range(changed):
            if change <= allowed:  # Energies are positive, so one row can settle it.
                fill_row(trial[k], b if k else a, x, which, tables, quantiles, weights, p, q)
                trial[k, b if k else a] = np.inf
                _to_energy(trial[k], scale, squarings, ceiling)
                change += _sum(trial[k])
        if not change <= allowed:
            _swap(x, which, c, a, b)
            continue
        total, peak = total + change, max(peak, total + change)
        for k in range(changed):
            i = b if k else a
            for j in range(n):
                sums[j] += trial[k, j] - energy[i, j]
                energy[i, j] = energy[j, i] = trial[k, j]
            sums[i] = _sum(trial[k])


@compiled
def _swap(x: np.ndarray, which: np.ndarray, c: int, a: int, b: int) -> None:
    if c < len(x):
        x[c, a], x[c, b] = x[c, b], x[c, a]
    else:
        c -= len(x)
        which[c, a], which[c, b] = which[c, b], which[c, a]


@compiled
def _to_energy(row: np.ndarray, scale: float, squarings: int, ceiling: float) -> None:
    """``(scale / row) ** 2 ** squarings``, kept clear of overflow and of slow subnormals."""
    for j in range(len(row)):
        row[j] = max(min(scale / row[j], ceiling), 1 / ceiling)
    for _ in range(squarings):
        for j in range(len(row)):
            row[j] *= row[j]


@compiled
def _sum(row: np.ndarray) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j]
    return total
