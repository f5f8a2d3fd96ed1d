"""A queue over one 480-minute shift, simulated with Ciw (Palmer, Knight, Harper and Hawa)."""

import ciw
import numpy as np
from scipy import stats

import bayeswass as bw

MINUTES = 480


def shift(rate, servers, service, rng):
    """Arrivals are Erlang-2, and the queue starts empty."""
    count = int(3 * rate * MINUTES)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(rng.gamma(2, 0.5 / rate, count).tolist())],
        service_distributions=[ciw.dists.Sequential(service.rvs(count, rng).tolist())],
        number_of_servers=[int(servers)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(MINUTES)
    waits = [record.waiting_time for record in simulation.get_all_records()]
    return {"mean_wait": np.mean(waits), "p95_wait": np.quantile(waits, 0.95)}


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
