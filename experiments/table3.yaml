# @package _global_
# Table 3: factor numbers at s_E = 1.
name: table3
estimators: []
artefacts: [table3]
dgp: {noise_scale: 1}
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
