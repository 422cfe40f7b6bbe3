# Estimates levels, noise scales and tails; supports missing values. Original to this project.
_target_: mfm_sim.AdaptivePE
whiten: auto
tol: 1.0e-6
max_iter: 500
