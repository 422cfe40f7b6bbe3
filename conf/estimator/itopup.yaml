# AutoCov, iterated on projected data (iTOPUP).
_target_: mfm_sim.AutoCov
lags: 1
method: topup
iterate: true
tol: 1.0e-6
max_iter: 100
