# %% [markdown]
# # MLE against posterior intervals
#
# Plug-in intervals treat the estimated `theta` as known. Twenty runs do not pin it down, and the
# intervals can be far too narrow. The posterior averages over what `theta` might be.

# %%
import os

import bayeswass as bw

QUICK = "BAYESWASS_QUICK" in os.environ
space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
X, new = bw.design.lh_type(space, 20, seed=0), space.sample(100 if QUICK else 1000, seed=1)
y, truth = (bw.run_design(bw.simulators.function_ii, runs)["y"] for runs in (X, new))

# %% [markdown]
# Three fits separate two effects: the paper's ten knots against the default number, and the
# plug-in against the posterior. A lower interval score is better.

# %%
model = bw.WassersteinGP(X, y)
fits = {
    "MLE, 10 knots": bw.WassersteinGP(X, y, knots=10).fit_mle(),
    "MLE": model.fit_mle(),
    "posterior": model.sample(seed=0),
}
bw.compare(fits, new, truth)

# %%
ax = bw.plots.coverage(fits, new, truth)

# %% [markdown]
# The MLE is one point in a posterior that spans orders of magnitude.

# %%
ax = bw.plots.theta(fits["posterior"], fits["MLE"])

# %%
ax = bw.plots.profile(fits, "x", at={"mu": new["mu"][0]})

# %% [markdown]
# Without test runs there is leave-one-out. A plug-in fit keeps the `theta` that it learned from
# all the runs, which flatters it; the posterior's scores allow for refitting.

# %%
bw.compare(fits)
