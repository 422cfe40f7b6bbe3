# @package _global_
# The main estimators and selectors on a wide grid: the committed leaderboard.
name: leaderboard
replications: 20
estimators: [mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe]
selectors: [mer_op, mer_f, 2d2_er, iter_er, iter_er_yu, alpha_er, mker, huber_er, cv]
leaderboard: row_distance
share_work: false
grid:
  - noise: [gaussian, t3, t1, stable, skewed_t3]
    dgp.q: [20, 100]
    dgp.noise_scale: [1, 2]
  - {dgp: [elliptical], noise: [gaussian, t3, t1], dgp.q: [20, 100]}
  - {dgp: [contaminated], dgp.unit: [cell, observation], dgp.q: [20, 100]}
  - {dgp: [weak], noise: [gaussian, t3], dgp.q: [100]}
  # Where the noise is plainly correlated or unequal, one rival gets the lines that a user would add.
  - dgp: [persistent]
    noise: [gaussian, t3]
    dgp.T: [400]
    estimators: [[mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe, "fair_start.py:huber_whitened"]]
  - dgp: [heteroskedastic]
    noise: [gaussian, t3]
    estimators: &with_scales [[mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe, "fair_start.py:huber_rescaled"]]
  - {dgp: [heteroskedastic], dgp.by: [row], estimators: *with_scales}
  # Nobody would give levels to a method that fits none.
  - {dgp: [levels], noise: [gaussian], center: [mean]}
  - {dgp: [levels], noise: [t3], center: [median]}
  - dgp: [gaps]
    noise: [t3]
    dgp.pattern: [random, blocks, ragged]
    estimators: &with_gaps [[mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe, pairwise_pca]]
  # Levels, gaps and unequal noise together, each as large as in its own scenario above.
  - dgp: [general]
    noise: [t3]
    dgp.noise_scale: [4.47]
    dgp.level_size: [5]
    center: [median]
    dgp.missing: [0.2]
    dgp.scales_by: [series]
    estimators: *with_gaps
