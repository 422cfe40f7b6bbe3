# Run it with: mfm-sim run experiment=study.yaml
name: s
dgp: {p: 10, q: 10}
estimators: [pairwise_pca, alpha_pca, pe, own.py:mean_test]
selectors: []
estimator:
  pe: {max_iter: '${dgp.T}'}
replications: 4
leaderboard: row_distance
grid:
  dgp.T: [20, 30]
tables:
  errors:
    rows: [dgp.T, method]
    columns: [metric]
    metrics: [row_distance, mse, seconds]
    cell: mean_sd
