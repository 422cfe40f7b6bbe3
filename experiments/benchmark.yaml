# @package _global_
# A leaderboard of eleven estimators, and your plugin, on a quick grid (grid=paper for the paper's).
name: benchmark
replications: 30
estimators: [mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe]
selectors: []
leaderboard: row_distance
share_work: false
grid:
  - noise: [gaussian, t3, t1, stable, skewed_t3]
  - {dgp: [elliptical], noise: [t3]}
  - {dgp: [contaminated], dgp.unit: [cell, observation]}
  - {dgp: [persistent], dgp.T: [400]}
