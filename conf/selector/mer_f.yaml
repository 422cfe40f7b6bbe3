# Eigenvalue ratios of MPCA_F, iterated.
_target_: mfm_sim.mer_f
tol: 1.0e-2
max_iter: 100
