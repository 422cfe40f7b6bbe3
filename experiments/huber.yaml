# @package _global_
# HuberPE and huber_er against the paper's methods on the paper's 45 scenarios.
name: huber
replications: 40
estimators: [mpca_op, mpca_f, 2d2_pca, pe, huber_pe]
selectors: [mer_f, huber_er]
leaderboard: row_distance
grid: paper
