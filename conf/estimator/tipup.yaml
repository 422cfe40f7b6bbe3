# Lagged inner products (TIPUP); requires persistent factors.
_target_: mfm_sim.AutoCov
lags: 1
method: tipup
iterate: false
