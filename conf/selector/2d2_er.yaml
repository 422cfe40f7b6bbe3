# Eigenvalue ratios of (2D)^2-PCA.
_target_: mfm_sim.alpha_er
alpha: -1
