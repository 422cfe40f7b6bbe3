# @package _global_
# Figure 1: boxplots of the row distance at p = q = 100.
name: figure1
selectors: []
artefacts: [figure1]
dgp: {p: 100, q: 100}
grid:
  noise: [gaussian, t3, stable, t1]
