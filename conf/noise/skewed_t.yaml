# Skewed t with any df > 2, skewness nu and standard deviation sigma.
_target_: mfm_sim.SkewedT
df: 3
nu: 2
sigma: 1.7320508075688772  # sqrt(3)
