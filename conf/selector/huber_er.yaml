# Ratios of log-compressed eigenvalues of HuberPE.
_target_: mfm_sim.huber_er
clip: 2
tol: 1.0e-3
max_iter: 20
