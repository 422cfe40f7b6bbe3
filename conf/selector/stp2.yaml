# Sequential tests, which can select rank 0, after projecting on r_max directions.
_target_: mfm_sim.sequential_test
variant: 2
alpha: 0.01
robust: false  # the published procedure
