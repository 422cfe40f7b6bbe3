# Standard normal.
_target_: mfm_sim.Gaussian
