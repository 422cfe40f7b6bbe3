# Projected estimation with clipped residuals; original to this project.
_target_: mfm_sim.HuberPE
clip: 2
tol: 1.0e-6
max_iter: 100
