"""Which design predicts best, and what designs from a pool of measured distributions cost."""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import problems
import queues

import bayeswass as bw

CRITERIA = ["maximin", "minimax", "phi_p", "energy", "lattice"]


def _queue_space(service):
    return bw.Space(
        {"rate": bw.Interval(0.3, 0.9), "servers": bw.Integer(2, 5), "service": service}
    )


def _queue_errors(seed):
    rng, rows = np.random.default_rng(seed), []
    pool = bw.Pool(queues.service_times(40, rng))
    new = _queue_space(pool).sample(200, rng).assign(service=queues.service_times(200, rng))
    truth = [queues.expected_wait(*run, rng, shifts=300) for run in new.itertuples(index=False)]
    for name, service in {"pool": pool, "default": bw.DistributionSpace(0, 10)}.items():
        X = bw.design.lh_type(_queue_space(service), 60, seed=rng, progressbar=False)
        runs = bw.run_design(queues.shift, X, 5, seed=rng, average=False, progressbar=False)
        fit = bw.emulate(X.loc[runs.index], runs["mean_wait"], method="map", progressbar=False)
        rows.append((seed, name, np.mean((fit.predict(new)["mean"] - truth) ** 2)))
    return rows


def queue():
    """Squared error on new service times, from 60 runs of five Ciw shifts; ten seeds."""
    rows = problems.in_processes(_queue_errors, range(10))
    errors = pd.DataFrame(rows).pivot(index=0, columns=1, values=2)
    print(errors.round(1).to_string())
    print(
        f"Pool over default: {errors['pool'].mean() / errors['default'].mean():.2f} of the mean, "
        f"and {np.exp(np.log(errors['pool'] / errors['default']).mean()):.2f} as a geometric mean"
    )


def _criterion_errors(task):
    (criterion, seed), rows, made = task, [], {}
    warnings.simplefilter("ignore", UserWarning)  # Extrapolation is by design.
    for index, name in enumerate(problems.PAPER | problems.HELD_OUT):
        function = problems.instance(name, np.random.default_rng([seed, index]))
        space = problems.space(name)
        if len(space) not in made:
            made[len(space)] = (
                space.sample(40, seed)
                if criterion == "random"
                else bw.design.lh_type(space, 40, criterion, seed=seed, progressbar=False)
            )
        X = made[len(space)]
        model = bw.WassersteinGP(X, problems.respond(function, X), metric="learned")
        fit = model.fit_map(progressbar=False)
        for kind in problems.KINDS:
            new = problems.test_runs(name, kind, seed + 100)
            error = np.mean((fit.predict(new)["mean"] - problems.respond(function, new)) ** 2)
            rows.append((criterion, kind, np.log(error)))
    return rows


def criteria():
    """Squared error over a random design's: the geometric mean of seven functions and ten seeds."""
    tasks = list(product([*CRITERIA, "random"], range(10)))
    rows = pd.DataFrame(problems.in_processes(_criterion_errors, tasks))
    logs = rows.pivot_table(index=0, columns=1, values=2)
    print(np.exp(logs - logs.loc["random"]).round(2).to_string())


def energy():
    """The energy distance to 2,000 new draws, against the best of 100 random designs."""
    space = bw.DistributionSpace(0, 1)
    draws = space.sample(2000, seed=1)
    within = bw.wasserstein_matrix(draws).mean()

    def distance(mus):
        return (
            2 * bw.wasserstein_matrix(mus, draws).mean()
            - bw.wasserstein_matrix(mus).mean()
            - within
        )

    for n in (20, 40, 100):
        ours = distance(bw.design.distributions(space, n, "energy", seed=0, progressbar=False))
        chance = min(distance(space.sample(n, seed=seed)) for seed in range(2, 102))
        print(f"{n} runs: {ours:.5f} against {chance:.5f}")


def speed():
    """100 runs from a pool of 1,000, beside 100 from a DistributionSpace."""
    pool = bw.Pool(queues.service_times(1000, np.random.default_rng(0)))
    for name, service in {"pool": pool, "space": bw.DistributionSpace(0, 10)}.items():
        space = bw.Space({"x": bw.Interval(0, 1), "service": service})
        bw.design.lh_type(space, 10, seed=0, progressbar=False)  # Compile.
        start = time.perf_counter()
        bw.design.lh_type(space, 100, seed=0, progressbar=False)
        print(f"{name}: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    problems.run_parts(__doc__, speed, energy, criteria, queue)
