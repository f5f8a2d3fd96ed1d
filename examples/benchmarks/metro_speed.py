"""Time the metro simulator against the same model in plain Python.

    python examples/benchmarks/metro_speed.py

The plain version uses lists and the standard library. Both get their passengers grouped by station
and sorted beforehand, and both simulate the same stations. The target is 20 times its speed.
"""

import random
import statistics
import time
from bisect import bisect_right

import numpy as np

import bayeswass as bw
from bayeswass.simulators import MetroLine

ROUNDS = 15
X = 0.5
# Histograms, as edges and counts. The first station's has 40 bins, like a run of a design.
FIRST = np.linspace(1, 2, 41), 2 + np.sin(np.arange(40) / 5)
ACCESS = [1, 1.25, 1.5, 1.75, 2], [2, 4, 3, 1]
EGRESS = [0.5, 1, 1.5, 2], [3, 5, 2]


def sampler(edges, counts, uniform):
    edges = [float(edge) for edge in edges]
    cdf = [0.0, *(np.cumsum(counts)[:-1] / np.sum(counts)).tolist(), 1.0]

    def draw():
        u = uniform()
        i = bisect_right(cdf, u) - 1
        return edges[i] + (edges[i + 1] - edges[i]) * (u - cdf[i]) / (cdf[i + 1] - cdf[i])

    return draw


def plain(groups, arrivals, departures, capacity, seed):
    """For each station in ``groups``, the (tap-in, train, tap-out) of its passengers."""
    uniform = random.Random(seed).random
    egress = sampler(*EGRESS, uniform)
    bound_for = [[0] * len(stops) for stops in departures]
    journeys = []
    for station, passengers in enumerate(groups):
        access = sampler(*(ACCESS if station else FIRST), uniform)
        coming = sorted((tap_in + access(), tap_in, to) for tap_in, to in passengers)
        waiting, reached, done = [], 0, []
        for train, stops in enumerate(departures):
            while reached < len(coming) and coming[reached][0] <= stops[station]:
                waiting.append(coming[reached])
                reached += 1
            room = free = capacity - sum(bound_for[train][station + 1 :])
            left = []
            for ahead, passenger in enumerate(waiting):
                chance = (room / ahead - 1 + X / 2) / X if ahead else 1
                if free > 0 and (chance >= 1 or uniform() < chance):
                    _, tap_in, to = passenger
                    free -= 1
                    bound_for[train][to] += 1
                    done.append((tap_in, train, arrivals[train][to] + egress()))
                else:
                    left.append(passenger)
            waiting = left
        journeys.append(done)
    return journeys


def mean_travel(journeys):
    return statistics.fmean(tap_out - tap_in for tap_in, _, tap_out in journeys)


def race(label, ours, theirs, our_mean=float, their_mean=float):
    """Alternate the two, so that a busy machine slows both, and check that they agree."""
    ours(0)
    seconds, means = np.empty((2, 2, ROUNDS))
    for seed in range(ROUNDS):
        for k, (run, mean) in enumerate([(ours, our_mean), (theirs, their_mean)]):
            start = time.process_time()
            result = run(seed)
            seconds[k, seed] = time.process_time() - start
            means[k, seed] = mean(result)
            del result
    fast, slow = np.median(seconds, axis=1)
    a, b = means.mean(axis=1)
    print(
        f"{label:<14} MetroLine {fast * 1e3:5.2f} ms, plain Python {slow * 1e3:6.1f} ms: "
        f"{slow / fast:.0f} times. Mean travel time {a:.3f} and {b:.3f} minutes."
    )
    if abs(a - b) > 5 * np.sqrt(means.var(axis=1, ddof=1).sum() / ROUNDS):
        raise SystemExit("The two simulators disagree.")


def main():
    histogram = bw.Distribution.from_histogram
    line = MetroLine(x=X, access=histogram(*ACCESS), egress=histogram(*EGRESS))
    first = histogram(*FIRST)
    groups = [
        list(zip(group.tap_in.tolist(), group.destination.tolist()))
        for _, group in line.demand.groupby("origin")
    ]
    setting = line.arrivals.tolist(), line.departures.tolist(), line.capacity
    print(line)
    race(
        "Whole line",
        lambda seed: line.simulate(X, first, rng=seed),
        lambda seed: plain(groups, *setting, seed),
        lambda table: (table.tap_out - table.tap_in).mean(),
        lambda journeys: mean_travel(trip for station in journeys for trip in station),
    )
    race(
        "Response only",
        lambda seed: line(X, first, rng=seed),
        lambda seed: mean_travel(plain(groups[:1], *setting, seed)[0]),
    )
    design = line.space.sample(40, seed=0)
    start = time.process_time()
    bw.run_design(line, design, 100, seed=0, progressbar=False)
    seconds = time.process_time() - start
    print(
        f"40 runs of 100 replicates: {seconds:.1f} s on one core, "
        f"which extrapolates to {seconds * 100 / 60:.1f} minutes for 10,000."
    )


if __name__ == "__main__":
    main()
