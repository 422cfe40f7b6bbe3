# Eigenvalue ratios of itipup.
_target_: mfm_sim.autocov_er
lags: 1
method: tipup
iterate: true
tol: 1.0e-6
max_iter: 100
