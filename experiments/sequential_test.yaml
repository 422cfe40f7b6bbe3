# He, Kong, Trapani and Yu's test for the number of factors, checked against their Tables 3 and 4.
# Journal of Econometrics 235 (2023), 1981-2004, Section 4. sequential_test.csv holds their numbers.
name: sequential_test
seed: 0
replications: 200
estimators: []
selectors: [stp1, stp2, stp3]
published: {file: sequential_test.csv, replications: 500}

dgp: {name: general, loadings: uniform, factor_ar: 0.1, noise_ar: 0.1, noise_rho: 2/d}
grid:
  - dgp.p0,dgp.q0: &factors [[0, 0], [1, 1], [1, 3], [3, 1], [3, 3]]
    dgp.T,dgp.p: [[100, 100], [150, 150]]
    dgp.q: [15, 20, 30]
  - dgp.p0,dgp.q0: *factors
    dgp.T: [50, 100]
    dgp.p,dgp.q: [[50, 50], [100, 100], [150, 150]]

names: {stp1: STP1, stp2: STP2, stp3: STP3, exact_1: share right}
tables:
  table3: &row_factors
    title: Table 3
    caption: 'Row factors found with few columns: mean (share too few | share right) over {n} replications.'
    where: {dgp.q: [15, 20, 30]}
    rows: [dgp.p0, dgp.q0, dgp.T, dgp.p, dgp.q]
    columns: [method]
    metrics: [rank_1]
    cell: mean
    brackets: [under_1, exact_1]
    digits: 3
  table4:
    <<: *row_factors
    title: Table 4
    caption: 'Row factors found in square matrices: mean (share too few | share right) over {n} replications.'
    where: {dgp.q: [50, 100, 150]}
figures:
  exact:
    kind: line
    metric: exact_1
    x: dgp.q
    where: {dgp.T: 100, dgp.p: 100}
    panels: [dgp.p0, dgp.q0]
    limits: [-0.03, 1.03]
    log: x
    caption: Share with the right number of row factors at T = p = 100, with 95% bands.
