# @package _global_
# The paper's real-data study: Tables 4 and 5, Figures 2 and 3.
name: fama_french
study: fama_french
data:
  portfolios: null     # null: the file from `mfm-sim download`
  factors: null
  table: null          # which table of the portfolios file; null is the first
  start: 1964-01
  end: 2019-12
  optional: false      # true: when the files are absent, say how to get them and succeed
preprocess:
  subtract: Mkt-RF     # a column of the factors file, or null
  interpolate: true    # false: repeat the last value seen
  standardize: true
n_factors: [1, 2]
r_max: null            # 8, or two less than the size of a smaller grid
rolling:
  windows: [5, 10, 15, 20, 25]  # years of training data
  first_year: 1996
  last_year: null      # the last whole year of the period
  baseline: mpca_f     # paired differences are from this estimator
