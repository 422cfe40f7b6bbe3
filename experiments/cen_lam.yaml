# Cen and Lam's study of imputation by tensor factor models, checked against their Tables 1 to 3.
# Cen and Lam (2025), Journal of Econometrics 249, 105974, Section 5.1. cen_lam.csv holds their numbers.
name: cen_lam
seed: 0
replications: 500
estimators: [pairwise_pca]
selectors: [pairwise_er]
r_max: null  # up to half of each size
published: {file: cen_lam.csv, replications: 1000}

dgp:
  name: general
  factor_ar: [0.7, 0.3, -0.4, 0.2, -0.1]
  factor_innovations: noise
  ar_start: zero
  ar_scaling: sample
  noise_ar: [0.8, 0.4, -0.4, 0.2, -0.1]
  scales_by: cell
  scales_law: half_normal
  noise_ranks: 2
  noise_sparsity: 0.95
  noise_factor_ar: [-0.7, -0.3, -0.4, 0.2, 0.1]

variants:
  # A strength is 1 - 2 zeta. The large settings have fewer replications.
  setting:
    Ia: {dgp: {T: 100, dims: [40, 40], ranks: [1, 2]}}
    Ib: {dgp: {T: 100, dims: [40, 40], ranks: [1, 2], strength: [[0.6], [0.6, 1]]}}
    Ic: {dgp: {T: 100, dims: [40, 40], ranks: [1, 2], strength: 0.6}, noise: t3}
    Id: {dgp: {T: 200, dims: [80, 80], ranks: [1, 2], strength: 0.6}, noise: t3, replications: 100}
    Ie: {dgp: {T: 80, dims: [20, 20, 20], ranks: [2, 2, 2]}, replications: 200}
    If: {dgp: {T: 80, dims: [20, 20, 20], ranks: [2, 2, 2], strength: 0.6}, replications: 200}
    Ig: {dgp: {T: 200, dims: [40, 40, 40], ranks: [2, 2, 2]}, replications: 30}
    IIa: {dgp: {T: 80, dims: [80], ranks: [2]}}
    IIb: {dgp: {T: 80, dims: [80], ranks: [2], strength: [0.8, 1]}}
    IIc: {dgp: {T: 80, dims: [80], ranks: [2], strength: [0.8, 0.7]}}
    IId: {dgp: {T: 160, dims: [80], ranks: [2], strength: [0.8, 0.7]}}
    IIIa: {dgp: {T: 40, dims: [40, 40], ranks: [2, 3]}}
    IIIb: {dgp: {T: 40, dims: [40, 40], ranks: [2, 3], strength: 0.8}}
    IIIc: {dgp: {T: 80, dims: [80, 80], ranks: [2, 3], strength: 0.8}, replications: 100}
    IVa: {dgp: {T: 20, dims: [20, 20, 20], ranks: [2, 3, 4]}}
    IVb: {dgp: {T: 20, dims: [20, 20, 20], ranks: [2, 3, 4]}, noise: t3}
    IVc: {dgp: {T: 40, dims: [20, 20, 20], ranks: [2, 3, 4]}}
  pattern:
    i: {dgp.missing: 0.05}
    ii: {dgp.missing: 0.3}
    iii: {dgp.missing_corner: 0.5}
    iv: {dgp.missing: 0.35, dgp.missing_tilt: 0.15}
    none: {}

grid:
  - {setting: [Ia, Ib, Ic, Id, Ie, If, Ig], pattern: [i, ii, iii, iv], selectors: [[]]}
  - {setting: [IIa], pattern: [ii, iii, iv, none], estimators: [[]]}
  - {setting: [IIb, IIc, IId, IIIa, IIIb, IIIc, IVa, IVb, IVc], pattern: [ii, none], estimators: [[]]}

names:
  relative_mse_observed: observed
  relative_mse_missing: missing
  relative_mse_all: all
tables:
  imputation:
    caption: Relative MSE of the common component, by the cells on which it is taken.
    rows: [pattern, metric]
    columns: [setting]
    metrics: [relative_mse_observed, relative_mse_missing, relative_mse_all]
    cell: mean
    scale: 1e4
    digits: 2
  factor_numbers:
    caption: Share of replications in which every factor number is right.
    rows: [setting]
    columns: [pattern]
    metrics: [exact]
    cell: mean
    digits: 3
