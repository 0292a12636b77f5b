"""How sure a fit is: covariance, profiles, the bootstrap and the posterior."""
