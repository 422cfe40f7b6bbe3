# The monitors' false alarms as the noise's correlation grows, with no break at all.
name: false_alarms
seed: 0
replications: 400
estimators: [proj_ps25, proj_ps50, proj_ps75, proj_wc, flat_ps25, flat_ps50, flat_ps75, flat_wc]
selectors: []

dgp: {name: general, T: 200, p: 20, q: 20, loadings: uniform, factor_ar: 0.1, noise_ar: 0.1}
grid:
  dgp.noise_rho: [0, 0.025, 0.05, 0.075, 0.1]  # 0.05 is 1/d, and 0.1 is 2/d

names: {dgp.noise_rho: correlation}
tables:
  false_alarms:
    caption: Share of false alarms at the 5% level, at 200 x 20 x 20, over {n} replications.
    rows: [method]
    columns: [dgp.noise_rho]
    metrics: [alarm]
    cell: mean_se
figures:
  false_alarms: {kind: line, metric: alarm, x: dgp.noise_rho, limits: [-0.03, 1.03], ylabel: share of false alarms}
