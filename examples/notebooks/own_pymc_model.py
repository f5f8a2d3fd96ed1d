# %% [markdown]
# # The kernel inside your own PyMC model
#
# `WassersteinKernel` is a PyMC covariance function, so it serves with any likelihood. Here each
# run gives a count of successes in 50 trials.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit

import bayeswass as bw

QUICK = "BAYESWASS_QUICK" in os.environ
SAMPLER = {"draws": 200 if QUICK else 1000, "tune": 400, "chains": 2 if QUICK else 4}
SAMPLER |= {"nuts_sampler": "nutpie", "target_accept": 0.95, "random_seed": 0, "progressbar": False}

rng = np.random.default_rng(0)
space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
X = space.sample(30, rng)
chance = expit([2 * x - 1 + np.sin(6 * mu.mean()) for x, mu in X.itertuples(index=False)])
successes = rng.binomial(50, chance)

# %% [markdown]
# PyMC passes inputs as arrays, and `encode` makes one from a table. Numbers stay in their columns,
# so PyMC's own linear kernel can work on `x`, in column 0.

# %%
with pm.Model():
    kernel = bw.WassersteinKernel(X, pm.LogNormal("theta", 1, 1, shape=2), "matern52")
    covariance = pm.HalfNormal("sd", 1.5) ** 2 * kernel + pm.gp.cov.Linear(2, 0.5, active_dims=[0])
    logit = pm.gp.Latent(cov_func=covariance).prior("logit", kernel.encode(X))
    pm.Binomial("successes", 50, logit_p=logit, observed=successes)
    idata = pm.sample(**SAMPLER)

# %%
low, middle, high = np.quantile(expit(idata.posterior["logit"]), [0.025, 0.5, 0.975], axis=(0, 1))
_, ax = plt.subplots()
ax.errorbar(chance, middle, [middle - low, high - middle], fmt="o")
ax.axline((0.5, 0.5), slope=1, color="black")
labels = ax.set(xlabel="true chance", ylabel="posterior, 95% interval")

# %% [markdown]
# ## A finished surrogate as part of a model
#
# `expression` gives a fit's mean and covariance as PyTensor variables. Below, five observations
# share an unknown `x` of 0.4, and their instrument has an unknown offset.

# %%
simulator = bw.simulators.function_ii
fit = bw.WassersteinGP(X, bw.run_design(simulator, X)["y"]).fit_mle()
shapes = space["mu"].sample(5, rng)
observed = [simulator(0.4, mu) + rng.normal(0, 0.02) for mu in shapes]

with pm.Model():
    mean, covariance = fit.expression({"x": pm.Uniform("x", 0, 1), "mu": shapes})
    offset = pm.Normal("offset", 0, 0.05)
    pm.MvNormal("y", mean + offset, covariance + 0.02**2 * np.eye(5), observed=observed)
    idata = pm.sample(**SAMPLER)

np.quantile(idata.posterior["x"], [0.025, 0.5, 0.975])
