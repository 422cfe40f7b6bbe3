# Sequential tests, which can select rank 0, without projection.
_target_: mfm_sim.sequential_test
variant: 1
alpha: 0.01
robust: false  # the published procedure
