"""Parameters from data: the best fit, how sure it is, and draws to forecast with.

`problem` turns a model and a table into a cost, `optimise` finds its minima, and `uncertainty` starts from the best.
`filtering` gives the cost where there is process noise.
"""

from jaxeco.fitting.comparison import compare_fits
from jaxeco.fitting.estimation import fit
from jaxeco.fitting.likelihood import log_likelihood
from jaxeco.fitting.saved import load_fit

__all__ = ["compare_fits", "fit", "load_fit", "log_likelihood"]
