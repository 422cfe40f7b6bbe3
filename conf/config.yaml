defaults:
  - _self_
  - dgp: paper
  - noise: gaussian
  - backend: local
  - estimator: []
  - selector: []
  - experiment: null

name: run
study: simulation
out: results/${name}

estimators: [mpca_op, mpca_f, 2d2_pca, pe]
selectors: [mer_op, mer_f, 2d2_er, iter_er]
estimator: {}           # changes to a method's own file, as in estimator.pe.max_iter=1
selector: {}
plugin: null            # file.py:Name, or a list of them; added to the estimators
metrics: []             # file.py:function, or a name from `mfm-sim list`; added to the usual metrics
test_level: 0.05        # a method's p_value at or below this counts in `rejects`
center: none            # mean or median: taken off each series, for methods that fit no level
r_max: 8                # the most factors that a selector considers
variants: {}            # named bundles of settings, which a grid or the command line can choose
grid: null              # settings to cross, or the name of an experiment whose grid to use

seed: 0
common_draws: false     # true: replication i of every scenario starts from the same random numbers
replications: 100
target_se: null         # a Monte Carlo standard error to reach, in place of `replications`
target_metric: null     # row_distance, or exact when there are only selectors
max_replications: 2000  # the limit under target_se

n_jobs: -1
part: null              # K/N: compute only that share of the study, as one job of a cluster
share_work: true        # methods reuse each other's decompositions; false times each from cold
time_limit: null        # seconds for one call of a method
isolate: auto           # auto: undo what a call of your code changes; true: also use processes; false: keep it
retry_failed: false
recompute: []           # methods, models, noises or metrics whose stored values are not to be used
verify: true            # compute some values of your own code again in a fresh process, and compare
dry_run: false

leaderboard: null       # the metric to rank by; row_distance when there is a plugin
baseline: null          # a method that all others are compared with, in place of their best competitor
best: {}                # METRIC: lowest, highest, or the number to be near
artefacts: []           # table1..3, table6..11, figure1, rates, early_stopping
tables: {}              # NAME: {rows: [noise], columns: [method], metrics: [mse]}; see docs/tables.md
figures: {}             # NAME: {kind: line, metric: mse, x: dgp.T}
names: {}               # what tables and figures show for a key, a value, a method or a metric
published:
  file: null            # a CSV of a paper's numbers, to compare ours with
  replications: null    # behind each of those numbers
  no_mean: []           # filters for the cells whose mean does not exist

hydra:
  help:
    app_name: mfm-sim run
    template: |
      Run a study and write its tables, figures and report.

        mfm-sim run noise=t3 dgp.p=50 'estimators=[mpca_f,pe]'
        mfm-sim run experiment=paper
        mfm-sim run -m noise=t noise.df=2,3,5 out=results/tails

      Flags: -m (sweep), --dry-run, --config-dir DIR, --cfg job, --hydra-help
      Tab completion: eval "$$(mfm-sim run -sc install=bash)"

      == Groups (group=option) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value) ==
      $CONFIG
