"""``emulate`` beside a plain GP, on simulators that were written after all its tuning."""

import math
import warnings

import numpy as np
import pandas as pd
import problems
import simpy
from rival import plain_gp, score
from scipy import stats

import bayeswass as bw

QUIET = {"progressbar": False}
UNIT = bw.Interval(0, 1)
SPACE = bw.Space({"x1": UNIT, "x2": UNIT, "mu": bw.DistributionSpace(0, 1)})


def front(x1, x2, mu):
    return math.tanh(12 * (x1 + 0.5 * x2 - 0.3 - mu.mean()))


def peak(x1, x2, mu):
    return math.exp(-15 * ((x1 - mu.mean()) ** 2 + (x2 - 2 * mu.std()) ** 2))


def threshold(x1, x2, mu):
    return max(0.0, (1 + x1) * mu.expect(lambda t: t**2) - 0.25 - 0.2 * x2)


def transmission(x1, x2, mu):
    return mu.expect(lambda t: np.exp(-(1 + 6 * x1) * t)) / (0.2 + x2)


def resonance(x1, x2, mu):
    return mu.expect(lambda t: 1 / np.hypot(t - x1, 0.1 + 0.2 * x2))


def spread(x1, x2, mu):
    return float(np.ptp(mu.ppf([0.25, 0.75]))) * (1 + x1) + math.sin(3 * x2)


def functions():
    """Six functions at 50 runs, with two designs each, on 300 new runs"""
    new = SPACE.sample(300, seed=0)
    for function in (front, peak, threshold, transmission, resonance, spread):
        ours, plain, truth = [], [], problems.respond(function, new)
        for seed in (1, 2):
            X = bw.design.lh_type(SPACE, 50, "energy", seed=seed, **QUIET)
            y = problems.respond(function, X)
            ours.append(bw.emulate(X, y, seed=seed, **QUIET).predict(new))
            plain.append(plain_gp(X, y, new))
        print(f"{function.__name__}: {score(ours, [truth] * 2)}; plain {score(plain, [truth] * 2)}")


def workshop(machines, failure_rate, repair, rng):
    """The hours of production that a week loses, when machines share one fitter."""
    clock, lost = simpy.Environment(), []
    fitter = simpy.Resource(clock)

    def machine():
        while True:
            yield clock.timeout(rng.exponential(1 / failure_rate))
            stopped = clock.now
            with fitter.request() as turn:
                yield turn
                yield clock.timeout(repair.rvs(random_state=rng))
            lost.append(clock.now - stopped)

    for _ in range(machines):
        clock.process(machine())
    clock.run(168)
    return sum(lost)


def noisy():
    """A workshop simulated with SimPy, from 50 runs of 8 weeks; the truth is a mean of 200"""
    repairs = [stats.lognorm(s, scale=median) for s in (0.2, 0.5, 0.9) for median in (1, 2, 3)]
    rates = bw.Interval(0.005, 0.08, log=True)
    space = bw.Space(
        {"machines": bw.Integer(3, 12), "failure_rate": rates, "repair": bw.Pool(repairs)}
    )
    X, new = bw.design.lh_type(space, 50, "energy", seed=0, **QUIET), space.sample(100, seed=1)
    y = bw.run_design(workshop, X, 8, seed=0, average=False, **QUIET)["y"]
    truth, rows = bw.run_design(workshop, new, 200, seed=1, **QUIET), X.loc[y.index]
    tables = {
        "emulate": bw.emulate(rows, y, seed=0, **QUIET).predict(new),
        "plain": plain_gp(rows, y, new),
    }
    print(pd.Series({k: score([t], [truth["y"]], [truth["se"]]) for k, t in tables.items()}))


if __name__ == "__main__":
    warnings.simplefilter("always", UserWarning)
    problems.run_parts(__doc__, functions, noisy)
