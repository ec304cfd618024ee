"""Online stochastic generators for regional climate ensembles, as xarray accessors."""

__version__ = "0.1.0"
