# Student's t with any df > 0.
_target_: mfm_sim.StudentT
df: 3
