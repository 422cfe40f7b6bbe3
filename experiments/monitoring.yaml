# He, Kong, Trapani and Yu's monitor of breaks, checked against their Tables 1 to 5.
# Annals of Statistics 52 (2024), 1646-1670, Section 4.2. monitoring.csv holds their numbers.
name: monitoring
seed: 0
replications: 200
estimators: [proj_ps25, proj_ps50, proj_ps75, proj_wc, flat_ps25, flat_ps50, flat_ps75, flat_wc]
selectors: []
published: {file: monitoring.csv, replications: 1000}

# The paper's text has 2/d, but its numbers need 1/d; experiment=false_alarms shows the difference.
dgp: {name: general, loadings: uniform, factor_ar: 0.1, noise_ar: 0.1, noise_rho: 1/d}
variants:
  hypothesis:
    H0: {}
    HA1: {dgp: {break_at: 0.5, break_share: 0.3, break_modes: 1, break_loadings: equal}}
    HA2: {dgp: {break_at: 0.5, break_share: 0.3, break_ranks: [4, 3], break_factor_ar: 0}}
grid:
  - hypothesis: [H0, HA1, HA2]
    dgp.T: [200]
    dgp.p,dgp.q: [[20, 80], [30, 80], [40, 80], [80, 20], [80, 30], [80, 40], [20, 20], [30, 30]]
  - hypothesis: [H0, HA1, HA2]
    dgp.T: [80, 120, 160, 200, 240, 280, 320, 360, 400]
    dgp.p,dgp.q: [[40, 40]]

tables:
  table1: &alarms
    title: Table 1
    caption: Percentage of false alarms at the 5% level, with no break, over {n} replications.
    where: {hypothesis: H0}
    rows: [dgp.T, dgp.p, dgp.q]
    columns: [method]
    metrics: [alarm]
    cell: mean
    scale: 100
    digits: 1
  table2:
    <<: *alarms
    title: Table 2
    caption: Percentage with an alarm when 30% of the rows get new loadings, over {n} replications.
    where: {hypothesis: HA1}
  table3:
    <<: *alarms
    title: Table 3
    caption: Percentage with an alarm when 30% of the rows get a new factor, over {n} replications.
    where: {hypothesis: HA2}
  table4: &delays
    title: Table 4
    caption: Median delay (quartiles) when 30% of the rows get new loadings. Undefined counts the runs without an alarm.
    where: {hypothesis: HA1}
    rows: [dgp.T, dgp.p, dgp.q]
    columns: [method]
    metrics: [delay]
    cell: quartiles
    digits: 0
  table5:
    <<: *delays
    title: Table 5
    caption: Median delay (quartiles) when 30% of the rows get a new factor. Undefined counts the runs without an alarm.
    where: {hypothesis: HA2}
figures:
  alarms:
    kind: line
    metric: alarm
    x: dgp.T
    where: {dgp.p: 40, dgp.q: 40}
    panels: [hypothesis]
    limits: [-0.03, 1.03]
    ylabel: share with an alarm
    names: {H0: no break, HA1: new loadings, HA2: a new factor}
    caption: Share of runs with an alarm at p = q = 40, with 95% bands. With no break, every alarm is false.
