# Eigenvalue ratios of itopup.
_target_: mfm_sim.autocov_er
lags: 1
method: topup
iterate: true
