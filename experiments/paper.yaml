# @package _global_
# The paper's 45 scenarios: Tables 1-3, 6-11 and Figure 1.
name: paper
replications: 100
artefacts: [table1, table2, table3, table6, table7, table8, table9, table10, table11, figure1]
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
  dgp.noise_scale: [1, 1.5, 2]
