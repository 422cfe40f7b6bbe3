# Cauchy.
_target_: mfm_sim.StudentT
df: 1
