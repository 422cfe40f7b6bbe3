# The proportion of true loadings inside their intervals; runs a bootstrap.
_target_: mfm_sim.metrics.coverage
level: 0.95
draws: 200
