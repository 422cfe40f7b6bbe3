# @package _global_
# Agreement of MPCA_F and MER_F with the paper against a cap on their sweeps, on fresh data.
name: early_stopping
seed: 2
replications: 30
artefacts: [early_stopping]
grid: paper
estimators:
  - {name: mpca_f, max_iter: 3}
  - {name: mpca_f, max_iter: 5}
  - {name: mpca_f, max_iter: 7}
  - {name: mpca_f, max_iter: 10}
  - {name: mpca_f, max_iter: 15}
  - mpca_f
selectors:
  - {name: mer_f, max_iter: 3}
  - {name: mer_f, max_iter: 5}
  - {name: mer_f, max_iter: 7}
  - {name: mer_f, max_iter: 10}
  - {name: mer_f, max_iter: 15}
  - mer_f
