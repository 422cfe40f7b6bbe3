# Eigenvalue ratios of MPCA_op.
_target_: mfm_sim.mer_op
