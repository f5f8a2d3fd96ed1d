# %% [markdown]
# # A first fit
#
# A simulator takes a number `x` and a distribution `mu`. We choose 30 runs, fit a surrogate, and
# predict at distributions that it has not seen.

# %%
import os

from scipy import stats

import bayeswass as bw

QUICK = "BAYESWASS_QUICK" in os.environ  # Fewer draws, for testing.
simulator = bw.simulators.function_ii

# %% [markdown]
# ## Choose the runs
#
# `tau=3` caps each density at three times the uniform one. The minimax criterion covers ordinary,
# smooth shapes; the default, maximin, goes for the extremes of the space.

# %%
space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1, tau=3)})
X = bw.design.lh_type(space, 30, criterion="minimax", seed=0)
y = bw.run_design(simulator, X)["y"]
ax = bw.plots.cdfs(X)

# %% [markdown]
# ## Fit
#
# There is one `theta` for each input: the larger it is, the faster the response can change.
# `gamma` gives the trend's function alpha at its knots.

# %%
model = bw.WassersteinGP(X, y)
posterior = model.sample(500 if QUICK else 1000, seed=0)
posterior.summary()

# %% [markdown]
# ## Check, then predict
#
# Each run is predicted from the others, and about 95% of the intervals should cross zero.

# %%
ax = bw.plots.loo(posterior)

# %%
new = {"x": [0.2, 0.7], "mu": [stats.beta(2, 3), stats.triang(0.7)]}
truth = [simulator(x, bw.Distribution.from_scipy(mu)) for x, mu in zip(*new.values())]
posterior.predict(new).assign(truth=truth)

# %% [markdown]
# ## Which input matters, and what to run next

# %%
ax = bw.plots.sobol(bw.sobol(posterior, space, seed=0))

# %%
bw.suggest(posterior, space, n=2, goal="explore", seed=0)
