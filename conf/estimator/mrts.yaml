# Eigenvectors of the matrix Kendall's tau.
_target_: mfm_sim.MRTS
