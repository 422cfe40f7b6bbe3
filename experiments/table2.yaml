# @package _global_
# Table 2: common-component errors at s_E = 1.
name: table2
selectors: []
artefacts: [table2]
dgp: {noise_scale: 1}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
