# A leaderboard of the estimators that take tensors, and your plugin, at order 3.
name: tensor_benchmark
replications: 20
estimators: [mpca_op, mpca_f, pe, alpha_pca, rmfa, autocov, itipup, huber_pe, pairwise_pca]
selectors: []
leaderboard: row_distance
share_work: false
dgp: {name: general, T: 40, ranks: [3, 3, 3], loadings: uniform, factor_ar: 0.5, noise_ar: 0.1}

variants:
  errors:
    gaussian: {noise: gaussian}
    t3: {noise: t3}
    cauchy: {noise: t1}
    outliers: {dgp.contamination: 0.05}
    gaps: {dgp.missing: 0.2}

grid:
  dgp.dims: [[10, 10, 10], [20, 30, 40]]
  errors: [gaussian, t3, cauchy, outliers, gaps]

tables:
  distances:
    caption: Distance between the estimated and the true loading space of each mode, over {n} replications.
    rows: [dgp.dims, errors, metric]
    columns: [method]
    metrics: [row_distance, col_distance, distance_3]
    cell: mean
    digits: 3
names: {row_distance: distance on mode 1, col_distance: distance on mode 2, distance_3: distance on mode 3}
