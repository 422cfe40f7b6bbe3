# @package _global_
# Table 8: common-component errors at s_E = 1.5.
name: table8
selectors: []
artefacts: [table8]
dgp: {noise_scale: 1.5}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
