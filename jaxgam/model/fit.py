"""The fit that users see, put together from one class for each job."""

from jaxgam.model.plots import Plotted
from jaxgam.model.refits import Refitted
from jaxgam.model.saving import savable
from jaxgam.model.summary import Summarised
from jaxgam.model.survival import Survival


@savable
class Fit(Plotted, Refitted, Summarised, Survival):
    """A fitted generalized additive model, as `gam` returns it.

    It is immutable, and what it returns is NumPy, in float64. The covariance, and all that
    follows from it, is computed on first use.
    """
