# Manifold PCA under the Frobenius norm.
_target_: mfm_sim.MPCA
norm: frobenius
tol: 1.0e-6
max_iter: 100
