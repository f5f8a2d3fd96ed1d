"""How fast a posterior is to use, on function II.

With ``--beside FOLDER``, each part also runs on the checkout of bayeswass in that folder.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings

import numpy as np

import bayeswass as bw

SPACE = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
QUIET = {"seed": 0, "progressbar": False}


def respond(X):
    return np.array([bw.simulators.function_ii(*run) for run in X.itertuples(index=False)])


def model(n):
    X = SPACE.sample(n, seed=0)
    return bw.WassersteinGP(X, respond(X))


def timed(job):
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def predict():
    fit, new = model(40).sample(**QUIET), SPACE.sample(10_000, seed=1)
    fit.predict(new[:100])
    table, seconds = timed(lambda: fit.predict(new))
    return (
        f"{seconds:.1f} s; mean limits {table['lower'].mean():.4f} and {table['upper'].mean():.4f}"
    )


def large(runs=500):
    model(20).sample(**QUIET).predict(SPACE.sample(1, seed=0))
    fit, seconds = timed(lambda: model(runs).sample(**QUIET))
    new = SPACE.sample(2, seed=1)
    (_, first), (table, second) = (timed(lambda i=i: fit.predict(new.iloc[[i]])) for i in (0, 1))
    return (
        f"sampling {seconds:.0f} s; one run "
        f"{first:.2f} s, then {second:.2f} s; {table['mean'].item():.5f} ± {table['sd'].item():.5f}"
    )


def choosing():
    """``emulate`` beside the default posterior, on each of the paper's functions at 60 runs."""
    import problems

    ratios = []
    for name, function in [("II", problems.function_ii), *problems.PAPER.items()]:
        X = problems.space(name).sample(60, seed=0)
        y = problems.respond(function, X)
        plain = timed(lambda X=X, y=y: bw.WassersteinGP(X, y).sample(**QUIET))[1]
        chosen = timed(lambda X=X, y=y: bw.emulate(X, y, **QUIET))[1]
        ratios.append(f"{name}: {chosen:.1f} s against {plain:.1f} s")
    return "; ".join(ratios[1:])  # The first compiles.


def medium():
    return large(250)


PARTS = {part.__name__: part for part in (predict, medium, large, choosing)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--beside", metavar="FOLDER")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part in options.parts or PARTS:
        print(f"{part}: {PARTS[part]()}", flush=True)
        if options.beside and part != "choosing":
            print("  beside it, ", end="", flush=True)
            other = os.environ | {"PYTHONPATH": options.beside}
            subprocess.run([sys.executable, __file__, part], env=other, check=True)
