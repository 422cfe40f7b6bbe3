# Iterative entrywise Huber regression.
_target_: mfm_sim.IHR
clip: 1.345
tol: 1.0e-6
max_iter: 100
