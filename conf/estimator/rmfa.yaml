# Projected estimation with Huber weights on whole observations.
_target_: mfm_sim.RMFA
tol: 1.0e-6
max_iter: 100
