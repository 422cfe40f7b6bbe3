# @package _global_
# Table 6: loading-space distances at s_E = 1.5.
name: table6
selectors: []
artefacts: [table6]
dgp: {noise_scale: 1.5}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
