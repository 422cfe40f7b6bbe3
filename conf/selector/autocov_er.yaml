# Eigenvalue ratios of AutoCov.
_target_: mfm_sim.autocov_er
lags: 1
