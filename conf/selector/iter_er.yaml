# Eigenvalue ratios of PE, refitting the loadings.
_target_: mfm_sim.iter_er
tol: 1.0e-2
max_iter: 100
