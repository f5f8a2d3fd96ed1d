"""``emulate``, with no options, on real simulators and measurements."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from rival import plain_gp, score

import bayeswass as bw

QUIET = {"seed": 0, "progressbar": False}


def emulate(X, y):
    start = time.process_time()
    fit = bw.emulate(X, y, **QUIET)
    shown = [line for line in repr(fit.model).splitlines() if "GP of" in line or "Cross-" in line]
    print(*shown, f"Fitted in {time.process_time() - start:.0f} s of CPU", sep="\n", flush=True)
    return fit


def rmse(a, b):
    return float(np.sqrt(np.mean(np.square(np.subtract(a, b)))))


def tables(data, name):
    return [bw.read_runs(data / name / f"{part}.csv") for part in ("train", "test")]


def beside_rival(label, predicted, X, Y, new, truths, errors=(0,)):
    """``predicted`` has a table for each column of Y."""
    plain = [plain_gp(X, y, new) for _, y in Y.items()]
    print(f"{label}: {score(predicted, truths, errors)}; plain GP {score(plain, truths, errors)}")


def battery(data):
    train, test = (table.dropna() for table in tables(data, "battery"))
    X, volts = train[["c_rate", "temp", "thick", "neg", "pos"]], list(train.filter(regex="^V"))
    table = emulate(X, train[["capacity", *volts]]).predict(test)
    for label, names in (("Capacity", ["capacity"]), ("Voltages", volts)):
        predicted, truths = [table[name] for name in names], [test[name] for name in names]
        beside_rival(label, predicted, X, train[names], test, truths)


def epidemic(data):
    """The truths are means of 100 outbreaks."""
    train, test = tables(data, "epidemic")
    X, weeks = train[["beta", "seeds", "period", "degree"]], list(train.filter(like="week"))
    test["major_mean"] = share = test["major_share"]
    test["major_sd"] = np.sqrt(share * (1 - share)).clip(0.1)  # Even if all hundred agree.
    for names in (["final"], ["major"], ["peak"], weeks):
        fit = emulate(X, train[names] if len(names) > 1 else train[names[0]])
        table = fit.predict(test)
        predicted = [table[name] for name in names] if len(names) > 1 else [table]
        truths, errors = ([test[f"{name}_{kind}"] for name in names] for kind in ("mean", "sd"))
        beside_rival(names[0], predicted, X, train[names], test, truths, [e / 10 for e in errors])
        if names == ["final"]:
            print(bw.sobol(fit, X, seed=0)["total"].round(3).to_dict())


def queue(data):
    train, test = tables(data, "queue")
    X = train[["rate", "servers", "service"]]
    fit = emulate(X, train["mean_wait"])
    surface, single = fit.predict(test), fit.predict(test, observed=True)
    shifts = test.filter(like="shift_")
    inside = (shifts.ge(single["lower"], axis=0) & shifts.le(single["upper"], axis=0)).mean(axis=1)
    thirds = inside.groupby(pd.qcut(test["load"], 3), observed=True).mean().round(3).tolist()
    beside_rival("Mean wait", [surface], X, train[["mean_wait"]], test, [test["mean_wait"]])
    print(f"Single shifts: coverage {inside.mean():.3f}, by third of the load {thirds}")


def _ato(data):
    train, test = (pd.read_csv(data / "ato" / f"{name}.csv") for name in ("train", "test"))
    return train.drop(columns="z"), train["z"], test.drop(columns="z"), test["z"]


def _score_ato(z, mean, variance, seconds):
    score = np.mean(-((z - mean) ** 2) / variance - np.log(variance))
    print(f"Score {score:.3f}, RMSE {rmse(mean, z):.4f}, {seconds:.0f} s with predictions")


def ato(data):
    (X, z, new, truth), start = _ato(data), time.perf_counter()
    table = emulate(X, z).predict(new, observed=True)
    _score_ato(truth, table["mean"], table["sd"] ** 2, time.perf_counter() - start)
    print(f"Coverage {truth.between(table['lower'], table['upper']).mean():.3f}")


def ato_kernels(data):
    X, z, new, truth = _ato(data)
    for separable in (False, True):
        model = bw.WassersteinGP(X, z, "matern52", noise="estimate", separable=separable)
        mean = model.fit_mle(starts=2, progressbar=False).predict(new)["mean"]
        print(f"separable={separable}: RMSE {rmse(mean, truth):.4f}")


def hetgpy(data):
    """With the Matérn 5/2 kernel, and otherwise its defaults."""
    from hetgpy import hetGP

    (X, z, new, truth), start, model = _ato(data), time.perf_counter(), hetGP()
    model.mleHetGP(X.to_numpy(), z.to_numpy(), covtype="Matern5_2")
    got = model.predict(new.to_numpy())
    _score_ato(truth, got["mean"], got["sd2"] + got["nugs"], time.perf_counter() - start)


def sieve(data):
    runs = bw.read_runs(data / "sieve" / "runs.csv")
    grading = bw.io.from_cdf(runs.filter(like="mm sieve"), scale=np.log)
    X = pd.DataFrame({"log_mass": np.log(runs["sample_mass_kg"]), "log_size": grading})
    y, fits = np.sqrt(runs["ks_error_pct"]), {}
    for metric in ("w2", "learned"):
        model = bw.WassersteinGP(
            X[:300], y[:300], "matern52", "constant", noise="estimate", metric=metric
        )
        fits[metric] = model.sample(250, 2, **QUIET)
    scores = bw.compare(fits | {"emulate": emulate(X[:300], y[:300])}, X[300:], y[300:])
    print(scores.assign(r2=1 - scores["rmse"] ** 2 / y[300:].var(ddof=0)).round(3))


def _score_outputs(table, truth):
    mean, lower, upper = (
        table.xs(column, axis=1, level=1) for column in ("mean", "lower", "upper")
    )
    covered = (lower.le(truth) & upper.ge(truth)).to_numpy().mean()
    width = (upper - lower).to_numpy().mean()
    print(f"RMSE {rmse(mean.values, truth.values):.4g}, coverage {covered:.3f}, width {width:.4g}")


def _humanity(data):
    tables = (pd.read_csv(data / "humanity" / f"{name}.csv") for name in ("train", "test"))
    return [part for table in tables for part in (table.iloc[:, :13], table.iloc[:, 13:])]


def humanity(data):
    X, Y, new, truth = _humanity(data)
    _score_outputs(emulate(X, Y).predict(new, observed=True), truth)


def surmise(data):
    """Its PCGP, with the defaults."""
    import surmise
    from surmise.emulation import emulator

    (X, Y, new, truth), start = (table.to_numpy() for table in _humanity(data)), time.perf_counter()
    surmise.set_RNG(np.random.default_rng(0))
    days = np.arange(Y.shape[1])[:, None]
    model = emulator(x=days, theta=X, f=Y.T, method="PCGP")
    print(f"Fitted in {time.perf_counter() - start:.1f} s")
    got = model.predict(x=days, theta=new)
    covered = np.abs(got.mean() - truth.T) < 1.96 * np.sqrt(got.var())
    print(f"RMSE {rmse(got.mean(), truth.T):.4g}, coverage {covered.mean():.3f}")


def retention(data):
    soils = pd.read_csv(data / "retention" / "soils.csv")
    X = soils[["bulk_density"]].assign(size=bw.io.from_cdf(soils.filter(like="finer than")))
    Y, folds = soils.filter(like="theta_"), [soils["fold"] == k for k in soils["fold"].unique()]
    tables = [emulate(X[~out], Y[~out]).predict(X[out], observed=True) for out in folds]
    _score_outputs(pd.concat(tables).sort_index(), Y)


def wind_farms(data):
    farms, turbines = (
        pd.read_csv(data / "wind_farms" / f"{name}.csv", index_col="farm")
        for name in ("farms", "turbines")
    )
    layouts = [bw.JointDistribution.from_samples(turbines.loc[farm]) for farm in farms.index]
    X, y = farms[["turbines"]].assign(layout=layouts), farms["wake_loss_pct"]
    scores = bw.compare([emulate(X[:100], y[:100])], X[100:], y[100:])
    print(scores.assign(r2=1 - scores["rmse"] ** 2 / y[100:].var(ddof=0)).round(4))


PARTS = {
    part.__name__: part
    for part in (
        battery,
        epidemic,
        queue,
        ato,
        ato_kernels,
        hetgpy,
        sieve,
        humanity,
        surmise,
        retention,
        wind_farms,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds a folder for each data set")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    options = parser.parse_args()
    for part in options.parts or PARTS:
        print(f"\n== {part}")
        PARTS[part](options.data)
