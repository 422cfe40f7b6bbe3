# Student's t with 3 degrees of freedom.
_target_: mfm_sim.StudentT
df: 3
