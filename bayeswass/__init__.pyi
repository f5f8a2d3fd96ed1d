from . import design as design
from . import io as io
from . import plots as plots
from . import simulators as simulators
from .campaigns.campaign import run_design as run_design
from .distributions.distances import mixed_wasserstein as mixed_wasserstein
from .distributions.distances import wasserstein as wasserstein
from .distributions.distances import wasserstein_matrix as wasserstein_matrix
from .distributions.distribution import Distribution as Distribution
from .emulators.loading import load as load
from .emulators.model import WassersteinGP as WassersteinGP
from .emulators.plugin_fit import PluginFit as PluginFit
from .emulators.posterior_fit import PosteriorFit as PosteriorFit
from .gp.trend import Trend as Trend
from .inputs.spaces import DistributionSpace as DistributionSpace
from .inputs.spaces import Interval as Interval
from .inputs.spaces import Space as Space
from .io.runs import read_runs as read_runs
from .io.runs import write_runs as write_runs
from .studies.calibration import Calibration as Calibration
from .studies.calibration import calibrate as calibrate
from .studies.comparison import compare as compare
from .studies.comparison import select as select
from .studies.sensitivity import sobol as sobol
from .studies.suggestion import suggest as suggest
from .symbolic.kernel import WassersteinKernel as WassersteinKernel

__version__: str
