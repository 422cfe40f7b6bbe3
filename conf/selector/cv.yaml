# Cross-validation error on masked entries of held-out periods.
_target_: mfm_sim.cv_factors
folds: 4
hidden: 0.1
