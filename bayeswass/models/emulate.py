"""From runs to a fit in one call."""

from typing import Any

import numpy as np

from ..gp.observations import read_rows
from ..multioutput.decomposition import has_several
from ..selection.options import OPTIONS
from ..support import checks
from .multi_output_gp import MultiOutputGP
from .wasserstein_gp import WassersteinGP, with_defaults

_AMPLE_RUNS = 150  # Up to here the sampler keeps its defaults.


def emulate(
    X: Any,
    y: Any,
    *,
    noise: Any = "auto",
    method: str = "nuts",
    seed: checks.Seed = None,
    progressbar: bool = True,
    sampler: str = "auto",
    **options: Any,
) -> Any:
    """Choose a model for these runs, and fit it.

    It chooses the transform, noise, kernel, metric, trend and log inputs that are not given, by
    leave-one-out on cheap fits. ``print(fit.model)`` says what was chosen and what came second.

    Parameters
    ----------
    X, y
        As in `WassersteinGP`. Repeated rows are replicates. A table of outputs, or a Series of
        distributions, gets a `MultiOutputGP`.
    noise
        "auto", or any value that `WassersteinGP` takes.
    method : {"nuts", "mle", "map"}
        The full posterior, or a plug-in fit. Above 150 runs the posterior gets fewer draws.
    sampler : {"auto", "nuts"}
        As in `WassersteinGP.sample`.
    **options
        Any other options of `WassersteinGP`, which are then held.
    """
    checks.choice(method, "method", ("nuts", "mle", "map"))
    checks.choice(sampler, "sampler", ("auto", "nuts"))
    rng = np.random.default_rng(seed)
    chooses_noise = isinstance(noise, str) and noise == "auto"
    free = {*OPTIONS, "separable"} - set(options) - (set() if chooses_noise else {"noise"})
    options["noise"] = "estimate" if chooses_noise else noise
    model: Any
    if has_several(y) or "components" in options:
        model = MultiOutputGP.__new__(MultiOutputGP)
        model._build(X, y, options.pop("components", None), options, free=free, show=progressbar)
        setups = model._reduction.setups
    else:
        settings, noise, transform = with_defaults(options)
        model = WassersteinGP._chosen(
            read_rows(X, y, noise), settings, transform, free, show=progressbar
        )
        setups = [model._setup]
    if method != "nuts":
        return getattr(model, f"fit_{method}")(progressbar=progressbar)
    return model.sample(
        seed=rng,
        progressbar=progressbar,
        sampler=sampler,
        **_effort(len(setups[0].problem.y), len(setups)),
    )


def _effort(runs: int, components: int) -> dict[str, int]:
    """With more runs a draw costs more, and the hyperparameters matter less."""
    if runs <= _AMPLE_RUNS:
        return {} if components < 3 else {"chains": 2}
    return {
        "chains": 2,
        "draws": int(np.clip(1000 * (250 / runs), 400, 1000)),
        "tune": 300 if runs <= 400 else 150,
    }
