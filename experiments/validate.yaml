# @package _global_
# Rank estimators on your own file by their error on hidden cells: data.file=FILE.
name: validate
study: validate
data:
  file: null           # the flags of `mfm-sim fit` are keys too: data.where, data.transform and so on
validate:
  folds: 5             # blocks of periods, each held out once
  hidden: 0.1          # the share of a held-out period's cells
  horizon: 1           # steps ahead, under leaderboard=forecast_mse
  baselines: true      # also score each series' mean and vector PCA
n_factors: null        # [p0, q0]; null chooses them on each fold's training periods
r_max: null
estimators: [mpca_op, mpca_f, 2d2_pca, pe, alpha_pca, rmfa, ihr, mrts, autocov, huber_pe, adaptive_pe]
selectors: []
leaderboard: hidden_mse  # or hidden_mae, forecast_mse, forecast_mae
share_work: false
