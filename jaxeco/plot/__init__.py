"""Pictures of results. Each function but `fit_overview` takes `ax=` and returns the matplotlib Axes it drew on."""

from jaxeco.plot.bands import quantile_bands
from jaxeco.plot.boundaries import boundary
from jaxeco.plot.diagrams import bifurcation_diagram
from jaxeco.plot.fit_matrices import fit_matrix
from jaxeco.plot.fits import fit_curves, fit_overview, fit_residuals, likelihood_profile
from jaxeco.plot.graphs import invasion_graph
from jaxeco.plot.invasion import invasion_map
from jaxeco.plot.mechanisms import decomposition, wedge
from jaxeco.plot.outcomes import outcome_map
from jaxeco.plot.phase_planes import isoclines, phase_plane
from jaxeco.plot.risks import risk
from jaxeco.plot.sensitivities import elasticities
from jaxeco.plot.shares import outcome_shares
from jaxeco.plot.trajectories import phase_portrait, time_series
from jaxeco.plot.variance_shares import indices

__all__ = [
    "bifurcation_diagram",
    "boundary",
    "decomposition",
    "elasticities",
    "fit_curves",
    "fit_matrix",
    "fit_overview",
    "fit_residuals",
    "indices",
    "invasion_graph",
    "invasion_map",
    "isoclines",
    "likelihood_profile",
    "outcome_map",
    "outcome_shares",
    "phase_plane",
    "phase_portrait",
    "quantile_bands",
    "risk",
    "time_series",
    "wedge",
]
