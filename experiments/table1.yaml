# @package _global_
# Table 1: loading-space distances at s_E = 1.
name: table1
selectors: []
artefacts: [table1]
dgp: {noise_scale: 1}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
