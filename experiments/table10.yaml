# @package _global_
# Table 10: factor numbers at s_E = 1.5.
name: table10
estimators: []
artefacts: [table10]
dgp: {noise_scale: 1.5}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
