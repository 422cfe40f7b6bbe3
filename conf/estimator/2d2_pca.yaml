# (2D)^2-PCA: alpha-PCA on centred data.
_target_: mfm_sim.AlphaPCA
alpha: -1
