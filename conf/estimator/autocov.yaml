# Eigenvectors of lagged autocovariances; requires persistent factors.
_target_: mfm_sim.AutoCov
lags: 1
