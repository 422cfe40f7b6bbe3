# Projected estimation, iterated.
_target_: mfm_sim.PE
tol: 1.0e-6
max_iter: 100
