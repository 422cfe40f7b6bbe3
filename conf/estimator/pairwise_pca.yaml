# Eigenvectors of pairwise-complete second moments; supports missing values.
_target_: mfm_sim.PairwisePCA
