# TIPUP, iterated on projected data (iTIPUP).
_target_: mfm_sim.AutoCov
lags: 1
method: tipup
iterate: true
tol: 1.0e-6
max_iter: 100
