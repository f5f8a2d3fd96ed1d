"""The paper's section 5, with the posterior, a minimax design and two plain GPs added.

A cell is one function, design, number of runs and kind of test distribution. Each repetition draws
the function's constants afresh, and takes one of a few designs and test sets in turn.
"""

import argparse
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from matplotlib.figure import Figure

import bayeswass as bw

DESIGNS = {"D1": ("maximin", 1, 1), "D2": ("maximin", 2, 2), "minimax": ("minimax", 2, 2)}
MODELS = ["SK", "UK", "mle", "posterior", "mean+sd", "PCA"]
CELL = ["function", "design", "n", "kind"]
LEVELS = (np.arange(50) + 0.5) / 50
COMPONENTS = 4


@cache
def design(like, label, n, seed):
    return bw.design.lh_type(problems.space(like), n, *DESIGNS[label], seed=seed, progressbar=False)


def summaries(X):
    """What the plain GPs see of the distributions."""
    moments = [(mu.mean(), mu.std()) for mu in X["mu"]]
    return X.drop(columns="mu"), np.array(moments), np.array([mu.ppf(LEVELS) for mu in X["mu"]])


@cache
def test_set(like, kind, size, seed):
    new = problems.new_runs(like, kind, size, np.random.default_rng([seed, 1]))
    return new, summaries(new)


def fitted(X, y, rng):
    """Each model's fit, and how it turns a test set into its own inputs."""
    numbers, moments, quantiles = summaries(X)
    axes = np.linalg.svd(quantiles - quantiles.mean(axis=0))[2][:COMPONENTS].T
    model = bw.WassersteinGP(X, y)
    fits = {
        "SK": bw.WassersteinGP(X, y, trend="zero").fit_mle(progressbar=False),
        "UK": bw.WassersteinGP(X, y, knots=10).fit_mle(progressbar=False),
        "mle": model.fit_mle(progressbar=False),
        "posterior": model.sample(200, 2, rng, progressbar=False, tune=100),
    }
    inputs = dict.fromkeys(fits, lambda new, seen: new)
    inputs["mean+sd"] = lambda new, seen: seen[0].join(pd.DataFrame(seen[1]))
    inputs["PCA"] = lambda new, seen: seen[0].join(pd.DataFrame(seen[2] @ axes))
    for name in ("mean+sd", "PCA"):
        plain = bw.WassersteinGP(inputs[name](X, (numbers, moments, quantiles)), y)
        fits[name] = plain.fit_mle(progressbar=False)
    return fits, inputs


def repetitions(task):
    """All those that share one design seed, so that each process makes few designs."""
    group, options = task
    warnings.simplefilter("ignore", UserWarning)  # Short chains and extrapolation are by design.
    rows, seed = [], options.seed + group
    for index, name in enumerate(options.functions):
        like = "III" if len(problems.space(name)) == 3 else "I"
        tests = {kind: test_set(like, kind, options.points, seed) for kind in problems.KINDS}
        for repetition in range(group, options.repetitions, options.groups):
            rng = np.random.default_rng([options.seed, index, repetition])
            function = problems.instance(name, rng)
            truth = {kind: problems.respond(function, new) for kind, (new, _) in tests.items()}
            for label, n in product(DESIGNS, (20, 40)):
                X = design(like, label, n, seed)
                fits, inputs = fitted(X, problems.respond(function, X), rng)
                for (model, fit), kind in product(fits.items(), tests):
                    scores = bw.compare([fit], inputs[model](*tests[kind]), truth[kind]).iloc[0]
                    keys = zip([*CELL, "model"], (name, label, n, kind, model))
                    rows.append({**dict(keys), "repetition": repetition, **scores})
    return rows


def report(results):
    results = results.assign(squared_error=results["rmse"] ** 2)
    how = {
        "squared_error": "median",
        "coverage": "mean",
        "width": "median",
        "interval_score": "median",
    }
    cells = results.groupby([*CELL, "model"]).agg(how)
    for score in how:
        middle = cells[score].groupby(["function", "n", "model"]).agg(how[score]).unstack()
        print(
            f"\n{score}, {how[score]} over cells\n{middle[MODELS].to_string(float_format='%.3g')}"
        )

    coverage = cells["coverage"].unstack()[MODELS]
    print(f"\nCoverage of {len(coverage)} cells\n{coverage.agg(['mean', 'min']).round(3)}")
    print(f"\nThe posterior's lowest\n{coverage['posterior'].nsmallest(4).round(3).to_string()}")
    paired = results.groupby([*CELL, "model"])["interval_score"]
    scores = paired.median().unstack()
    wins = scores.ge(scores["posterior"], axis=0).drop(columns="posterior")
    print("\nShare of cells where the posterior's median interval score is no worse than")
    print(pd.concat([wins.groupby("function").mean(), wins.mean().to_frame("all").T]).round(2))

    error = cells["squared_error"]
    by_model, by_design = error.unstack("model"), error.unstack("design")
    for title, won, keys in [
        ("UK beats SK", by_model["UK"] < by_model["SK"], ["function", "n"]),
        ("mean+sd beats mle", by_model["mean+sd"] < by_model["mle"], ["function", "n"]),
        ("PCA beats mle", by_model["PCA"] < by_model["mle"], ["function", "n"]),
        ("D1 beats D2", by_design["D1"] < by_design["D2"], ["function", "model"]),
        ("minimax beats D2", by_design["minimax"] < by_design["D2"], ["function", "kind"]),
    ]:
        print(f"\nShare of cells where {title} in squared error")
        print(won.groupby(keys).mean().unstack().round(2))


def box_plots(results, kind):
    names = results["function"].unique()
    figure = Figure(figsize=(12, 2.6 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharey="row", squeeze=False)
    for ax, (name, n) in zip(grid.flat, product(names, (20, 40))):
        panel = results.query("function == @name and n == @n and kind == @kind")
        groups = panel.groupby(["design", "model"])["rmse"]
        for i, label in enumerate(DESIGNS):
            errors = [groups.get_group((label, m)) ** 2 for m in MODELS]
            style = {"patch_artist": True, "boxprops": {"facecolor": f"C{i}"}, "sym": "."}
            at = np.arange(len(MODELS)) + 0.25 * (i - 1)
            ax.boxplot(
                errors,
                positions=at,
                widths=0.2,
                label=label,
                medianprops={"color": "black"},
                **style,
            )
        ax.set_xticks(range(len(MODELS)), MODELS)
        ax.set(yscale="log", title=f"{name}, {n} runs, {kind} test runs", ylabel="squared error")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 repetitions, 100 test points")
    parser.add_argument(
        "--held-out", action="store_true", help="four functions not used to choose the defaults"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.functions = list(problems.HELD_OUT if options.held_out else problems.PAPER)
    full = 20, 250 if options.held_out else 1000, 10
    options.repetitions, options.points, options.groups = (2, 100, 2) if options.quick else full

    rows = problems.in_processes(repetitions, list(product(range(options.groups), [options])))
    results, stem = pd.DataFrame(rows), "held-out" if options.held_out else "paper"
    options.out.mkdir(parents=True, exist_ok=True)
    results.to_csv(options.out / f"{stem}.csv", index=False)
    for kind in problems.KINDS:
        box_plots(results, kind).savefig(options.out / f"{stem}-{kind}.png", dpi=90)
    report(results)


if __name__ == "__main__":
    main()
