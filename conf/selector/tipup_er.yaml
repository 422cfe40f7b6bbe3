# Eigenvalue ratios of tipup.
_target_: mfm_sim.autocov_er
lags: 1
method: tipup
iterate: false
