# Where the sequential test finds factors that are not there, or misses those that are.
name: false_factors
seed: 0
replications: 100
estimators: []
selectors: [stp1, stp2, stp3]

dgp: {name: general, T: 100, p: 40, q: 40, loadings: uniform}
variants:
  noise_kind:
    plain: {}
    t3: {noise: t3}
    unequal rows: {dgp.scales_by: row}
    correlated: {dgp.noise_rho: 0.1}
    levels: {dgp.level_size: 1}
    three times as large: {dgp.noise_scale: 3}
grid:
  noise_kind: [plain, t3, unequal rows, correlated, levels, three times as large]
  dgp.p0,dgp.q0: [[0, 0], [2, 2]]

names: {noise_kind: noise}
tables:
  exact:
    caption: Share with both factor numbers right at 100 x 40 x 40, over {n} replications.
    rows: [noise_kind]
    columns: [dgp.p0, dgp.q0, method]
    metrics: [exact]
    cell: mean
