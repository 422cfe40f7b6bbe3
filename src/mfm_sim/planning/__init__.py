"""Resolution of configs into scenarios and methods."""
