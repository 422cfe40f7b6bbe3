# Manifold PCA under the operator norm.
_target_: mfm_sim.MPCA
norm: operator
