"""The sds of the posterior from ``sample()``, over those from a long ``pm.sample``.

The responses are noisy, since ``pm.sample`` does not converge on exact ones. The priors of the
scales are narrow: under the defaults it diverges, or the coefficients' tails are so long that no
sample gives their sds to 3%.
"""

import warnings

import numpy as np
import problems

import bayeswass as bw

SPACE = problems.space("II")


def compare(runs, noise_sd, **options):
    import arviz as az
    import pymc as pm

    X = SPACE.sample(runs, seed=0)
    y = problems.respond(bw.simulators.function_ii, X)
    y += noise_sd * np.random.default_rng(0).standard_normal(runs)
    medians = {"sigma2": 0.1} | ({"alpha_scale": 0.2, "alpha_decay": 2} if options else {})
    priors = {name: pm.LogNormal.dist(np.log(median), 0.3) for name, median in medians.items()}
    model = bw.WassersteinGP(X, y, "matern52", noise=noise_sd, priors=priors, **options)
    ours = model.sample(5000, seed=0, progressbar=False).idata.posterior
    with model.build_model() as built:
        theirs = pm.sample(
            10_000,
            chains=2,
            target_accept=0.95,
            nuts_sampler="nutpie",
            random_seed=0,
            progressbar=False,
        )
    names = [rv.name for rv in built.free_RVs]
    draws, ratios = theirs.posterior, []
    for name in names:
        ratios += np.ravel(
            ours[name].std(["chain", "draw"]) / draws[name].std(["chain", "draw"])
        ).tolist()
    ess = min(float(az.ess(theirs, var_names=[name])[name].min()) for name in names)
    print(
        f"{len(ratios)} parameters: from {min(ratios):.3f} to {max(ratios):.3f}. pm.sample had an "
        f"ESS of {ess:.0f} or more, and {int(theirs.sample_stats['diverging'].sum())} divergences"
    )


def paper():
    """The paper's metric, 30 runs"""
    compare(30, 0.15)


def learned():
    """The learned metric, 20 runs"""
    compare(20, 0.3, metric="learned")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problems.run_parts(__doc__, paper, learned)
