"""From runs to a fit in one call."""

import inspect
from typing import Any

import numpy as np

from ..gp.observations import read_rows
from ..support import checks
from .choice import OPTIONS
from .model import WassersteinGP, checked_options

_AMPLE_RUNS = 150  # Up to here the sampler keeps its defaults.


def emulate(
    X: Any,
    y: Any,
    *,
    noise: Any = "auto",
    method: str = "nuts",
    seed: checks.Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Any:
    """Choose a model for these runs, and fit it.

    It chooses the transform, noise, kernel, metric, trend and log inputs that are not given, by
    leave-one-out on cheap fits. ``print(fit.model)`` says what was chosen and what came second.

    Parameters
    ----------
    X, y
        As in `WassersteinGP`. Repeated rows are replicates.
    noise
        "auto", or any value that `WassersteinGP` takes.
    method : {"nuts", "mle", "map"}
        The full posterior, or a plug-in fit. Above 150 runs the posterior gets fewer draws.
    **options
        Any other options of `WassersteinGP`, which are then held.
    """
    checks.choice(method, "method", ("nuts", "mle", "map"))
    rng = np.random.default_rng(seed)
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(WassersteinGP).parameters.items()
        if name not in ("X", "y", "noise")
    }
    if strangers := [name for name in options if name not in defaults]:
        raise TypeError(
            f"emulate has no option {checks.listing(strangers)}; it takes "
            f"{checks.listing(['noise', *defaults], 12)}."
        )
    chooses_noise = isinstance(noise, str) and noise == "auto"
    free = {*OPTIONS, "separable"} - set(options) - (set() if chooses_noise else {"noise"})
    settings = defaults | options
    transform = settings.pop("transform")
    rows = read_rows(X, y, "estimate" if chooses_noise else noise)
    model = WassersteinGP._chosen(
        rows, checked_options(settings, transform), transform, free, show=progressbar
    )
    if method != "nuts":
        return getattr(model, f"fit_{method}")(progressbar=progressbar)
    return model.sample(seed=rng, progressbar=progressbar, **_effort(len(rows.table.distinct()[0])))


def _effort(runs: int) -> dict[str, int]:
    """With more runs a draw costs more, and the hyperparameters matter less."""
    if runs <= _AMPLE_RUNS:
        return {}
    return {
        "chains": 2,
        "draws": int(np.clip(1000 * (250 / runs), 200, 1000)),
        "tune": 300 if runs <= 400 else 60,
    }
