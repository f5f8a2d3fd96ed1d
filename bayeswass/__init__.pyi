from . import design as design
from . import io as io
from . import plots as plots
from . import simulators as simulators
from .distributions.distances import mixed_wasserstein as mixed_wasserstein
from .distributions.distances import wasserstein as wasserstein
from .distributions.distances import wasserstein_matrix as wasserstein_matrix
from .distributions.distribution import Distribution as Distribution
from .distributions.spaces import DistributionSpace as DistributionSpace
from .distributions.spaces import Interval as Interval
from .distributions.spaces import Space as Space
from .gp.covariance import WassersteinKernel as WassersteinKernel
from .gp.model import WassersteinGP as WassersteinGP
from .gp.plugin import PluginFit as PluginFit
from .gp.posterior import PosteriorFit as PosteriorFit
from .gp.trend import Trend as Trend
from .io.fits import load as load
from .io.runs import read_runs as read_runs
from .io.runs import write_runs as write_runs
from .simulators.campaign import run_design as run_design
from .studies.calibration import Calibration as Calibration
from .studies.calibration import calibrate as calibrate
from .studies.comparison import compare as compare
from .studies.comparison import select as select
from .studies.sensitivity import sobol as sobol
from .studies.suggestion import suggest as suggest

__version__: str
