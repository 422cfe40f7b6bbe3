# Penalised eigenvalue ratios of pairwise-complete second moments; supports missing values.
_target_: mfm_sim.pairwise_er
rescale: false  # the published rule, which assumes noise of unit variance
