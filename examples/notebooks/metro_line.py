# %% [markdown]
# # The metro line, from design to calibration
#
# The simulator follows 72,000 synthetic passengers through a day. At the first station, `x` sets
# how loosely they keep to the queue for a crowded train, and `access` is the distribution of their
# walk to the platform. The response is their mean travel time, in minutes.

# %%
import os

import numpy as np

import bayeswass as bw

QUICK = "BAYESWASS_QUICK" in os.environ
line = bw.simulators.MetroLine()
X = bw.design.lh_type(line.space, 40, seed=0)
ax = bw.plots.pairing(X)

# %% [markdown]
# The simulator is random, so each run is the mean of its replicates, and its standard error goes
# to the model as known noise.

# %%
runs = bw.run_design(line, X, replicates=30 if QUICK else 200, seed=0)
model = bw.WassersteinGP(X, runs["y"], noise=runs["se"])
fits = {"mle": model.fit_mle(), "posterior": model.sample(seed=0)}
bw.compare(fits)

# %%
ax = bw.plots.profile(fits, "x")

# %% [markdown]
# alpha(t) is what a walk of t minutes adds to the trend, up to a constant.

# %%
ax = bw.plots.alpha(fits)

# %% [markdown]
# ## Calibration
#
# Fare gates record travel times, but nobody observes `x`. We simulate 20 days with `x = 0.6` and
# known walking times, and recover it.

# %%
rng = np.random.default_rng(1)
days = line.space.sample(20, rng)[["access"]]
observed = [line(0.6, access, rng=rng) for access in days["access"]]
unknown = {"x": bw.Interval(0, 1)}
result = bw.calibrate(fits["posterior"], days, observed, unknown, seed=0, chains=2 if QUICK else 4)
result.summary()

# %%
ax = bw.plots.calibration(result, truth=0.6)

# %%
result.predict(days[:5], observed=True).assign(observed=observed[:5])
