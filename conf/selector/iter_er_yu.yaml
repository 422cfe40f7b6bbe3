# Eigenvalue ratios of PE, keeping the initial loadings.
_target_: mfm_sim.iter_er_yu
