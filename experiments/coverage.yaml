# @package _global_
# How often the bootstrap's 95% intervals cover the true loadings.
name: coverage
replications: 20
estimators: [pe, mpca_f, huber_pe, adaptive_pe]
selectors: []
metrics: [{name: coverage, draws: 50}, {name: interval_width, draws: 50}]
grid:
  - {noise: [gaussian, t3, skewed_t3], dgp.q: [20, 40]}
  - {dgp.phi: [0.8], dgp.q: [20, 40]}
