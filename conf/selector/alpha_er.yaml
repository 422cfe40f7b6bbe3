# Eigenvalue ratios of alpha-PCA.
_target_: mfm_sim.alpha_er
alpha: 0
