# @package _global_
# Table 11: factor numbers at s_E = 2.
name: table11
estimators: []
artefacts: [table11]
dgp: {noise_scale: 2}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
