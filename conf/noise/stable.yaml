# Alpha-stable at unit scale.
_target_: mfm_sim.Stable
alpha: 1.8
beta: 0
