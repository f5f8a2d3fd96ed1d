"""A queue over one 480-minute shift, simulated with Ciw (Palmer, Knight, Harper and Hawa)."""

import ciw
import numpy as np
from scipy import stats

import bayeswass as bw

MINUTES = 480


def shift(rate, servers, service, rng):
    """Arrivals are Erlang-2. The queue starts empty, and all who arrive in time are served."""
    gaps = rng.gamma(2, 0.5 / rate, int(3 * rate * MINUTES))
    gaps = gaps[gaps.cumsum() < MINUTES]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
        service_distributions=[ciw.dists.Sequential(service.rvs(len(gaps), rng).tolist())],
        number_of_servers=[int(servers)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(len(gaps))
    waits = [record.waiting_time for record in simulation.get_all_records()]
    return {"mean_wait": np.mean(waits), "p95_wait": np.quantile(waits, 0.95)}


def expected_wait(rate, servers, service, rng, shifts=2000):
    """The mean of `shift`'s mean wait, by Kiefer and Wolfowitz's far quicker recursion."""
    count = int(1.4 * rate * MINUTES)
    arrivals = rng.gamma(2, 0.5 / rate, (count, shifts)).cumsum(axis=0)
    free, total, each = np.zeros((shifts, int(servers))), np.zeros(shifts), np.arange(shifts)
    for arrival, time in zip(arrivals, service.rvs(arrivals.shape, rng)):
        server = free.argmin(axis=1)
        start = np.maximum(free[each, server], arrival)
        total += (start - arrival) * (arrival < MINUTES)
        free[each, server] = start + time
    return np.mean(total / (arrivals < MINUTES).sum(axis=0))


def service_times(n, rng):
    """Gamma and lognormal shapes with means of 1.5 to 3.5 minutes, cut at 10."""
    edges, made = np.linspace(0, 10, 41), []
    for mean, cv, is_gamma in zip(
        rng.uniform(1.5, 3.5, n), rng.uniform(0.3, 0.9, n), rng.random(n) < 0.5
    ):
        lognormal = stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.hypot(1, cv))
        law = stats.gamma(cv**-2, scale=mean * cv**2) if is_gamma else lognormal
        made.append(bw.Distribution.from_histogram(edges, np.diff(law.cdf(edges))))
    return made
