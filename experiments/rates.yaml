# @package _global_
# How the error falls with T, p and q under the elliptical model, beside the paper's bounds.
name: rates
replications: 50
estimators: [mpca_op, mpca_f, pe]
selectors: []
artefacts: [rates]
dgp: {p: 20, q: 20, T: 100, gamma: 1}  # noise of order one, as the theorems assume
grid:
  - {dgp: [elliptical], noise: [t3], dgp.q0: [3, 2], dgp.T: [25, 50, 100, 200, 400, 800]}
  - {dgp: [elliptical], noise: [t3], dgp.q0: [3, 2], dgp.p: [10, 20, 40, 80, 160]}
  - {dgp: [elliptical], noise: [t3], dgp.q0: [3, 2], dgp.q: [10, 20, 40, 80, 160]}
