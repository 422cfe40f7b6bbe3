# Sequential tests, which can select rank 0, after projecting on the directions that stp1 selects.
_target_: mfm_sim.sequential_test
variant: 3
alpha: 0.01
robust: false  # the published procedure
