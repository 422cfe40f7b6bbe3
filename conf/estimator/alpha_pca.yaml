# alpha-PCA for any alpha >= -1.
_target_: mfm_sim.AlphaPCA
alpha: 0
