"""Config composition for the command line and the Python API. Only this package imports Hydra."""
