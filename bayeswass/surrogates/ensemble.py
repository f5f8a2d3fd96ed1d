"""A fit reduced to a few Gaussian processes."""

from collections.abc import Callable, Hashable

import numpy as np

from ..gp.coefficients import spread
from ..gp.process import Estimate, New
from ..inputs.kind import Free
from ..inputs.runs import Runs
from .field import Field
from .surfaces import Surfaces


class Ensemble:
    """S equally likely Gaussian processes. A plug-in fit is one, with the variance of its t."""

    def __init__(self, estimate: Estimate, most: int) -> None:
        self._estimate = estimate
        self.process, self.inflation = estimate.reduced(most)
        self.geometry = self.process.problem.geometry
        self.spread = spread(self.process.problem.y, centred=True)

    def __len__(self) -> int:
        return len(self.process)

    def at(self, runs: Runs) -> New:
        """The work that new runs need only once."""
        return self.process.new(runs)

    def moments(self, new: New) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the response surface, each of shape (S, m)."""
        means, variances = self.process.moments(new._replace(unseen=new.unseen[:0]))
        return means, self.inflation * variances

    def noise_variance(self) -> np.ndarray:
        """That of a new observation, for each process; never less than the jitter."""
        jitter = self.process.hyper.sigma2 * self.process.data.jitter
        return self.inflation * (self.process.noise_variance() + jitter)

    def project(self, s: int, new: New) -> np.ndarray:
        """What `covariance` needs of new runs."""
        return self.process.project(s, self.process.state(s), new)

    def covariance(self, s: int, a: np.ndarray, b: np.ndarray, squared: np.ndarray) -> np.ndarray:
        """Between two sets of runs, from their projections and their squared distances."""
        return self.inflation * self.process.covariance(s, a, b, squared)

    def each(self, job: Callable[[int], None], columns: int) -> None:
        """Do a job on this many runs for every process."""
        self.process.each(job, columns)

    def surfaces(self, count: int, anchors: Runs, rng: np.random.Generator) -> Surfaces:
        """Random response surfaces, exact at the anchors."""
        return Surfaces(self.process, self._estimate.pick(count, rng)[1], anchors, rng)

    def free(self, name: Hashable, grid: np.ndarray) -> Free:
        """An input as an unknown; see `kind.Input.free`."""
        basis = self.process.problem.regressors.bases.get(name)
        return self.geometry.inputs[name].free(basis, grid)

    def field(self, known: Runs, free: dict[Hashable, Free]) -> Field:
        """The prediction at the known inputs, with its gradient in the free ones."""
        return Field(self.process, self.inflation, known, free)
