# The paper's simulations as a plain study to copy: its design, tables, figure and printed numbers.
# `artefacts` borrows tables from here, and any study that overlaps the design is compared with these numbers.
replications: 100
grid:
  noise: [gaussian, t3, t1, stable, skewed_t3]
  dgp.p,dgp.q: [[20, 20], [20, 100], [100, 100]]
  dgp.noise_scale: [1, 1.5, 2]

names:
  mpca_op: {text: MPCA_op, tex: 'MPCA$_{op}$'}
  mpca_f: {text: MPCA_F, tex: 'MPCA$_F$'}
  2d2_pca: {text: (2D)²-PCA, tex: '$(2D)^2$-PCA'}
  pe: PE
  mer_op: {text: MER_op, tex: 'MER$_{op}$'}
  mer_f: {text: MER_F, tex: 'MER$_F$'}
  2d2_er: {text: (2D)²-ER, tex: '$(2D)^2$-ER'}
  iter_er: IterER
  noise: Distribution
  gaussian: Gaussian
  t3: {tex: '$t_3$'}
  t1: {tex: '$t_1$'}
  stable: {text: alpha-stable, tex: '$\alpha$-stable'}
  skewed_t3: {text: skewed t3, tex: 'skewed $t_3$'}
  row_distance: {text: D(R), tex: '$\mathcal{D}(\hat{R},R)$'}
  col_distance: {text: D(C), tex: '$\mathcal{D}(\hat{C},C)$'}
  mse: MSE
  mse_scaled: MSE
  opmax: opMax
  opmax_scaled: opMax

published:
  file: li_he_kong_zhang.csv
  replications: 100
  no_mean: &no_mean  # MSE needs the noise's second moment, and opMax its first
    - {metric: mse_scaled, noise: [t1, stable]}
    - {metric: opmax_scaled, noise: t1}

tables:
  table1: &distances
    title: Table 1
    where: {dgp.noise_scale: 1}
    rows: [noise, metric, dgp.p, dgp.q]
    columns: [method]
    metrics: [row_distance, col_distance]
    cell: mean_sd
    names: {metric: Distance}
    caption:
      text: >-
        Distances between estimated and true loading spaces: mean (standard deviation) over {n} replications,
        s_E = {dgp.noise_scale}. The best in each row is bold.
      tex: >-
        Distances between estimated and true loading spaces: mean (standard deviation) over {n} replications,
        $s_E$ = {dgp.noise_scale}. The best in each row is bold.
  table2: &errors
    title: Table 2
    where: {dgp.noise_scale: 1}
    rows: [metric, noise, dgp.p, dgp.q]
    columns: [method]
    metrics: [mse_scaled, opmax_scaled]
    cell: mean_sd
    no_mean: *no_mean
    names: {metric: Error}
    caption:
      text: >-
        Errors of the common components: mean (standard deviation) over {n} replications,
        s_E = {dgp.noise_scale}. The best in each row is bold.
      tex: >-
        Errors of the common components: mean (standard deviation) over {n} replications,
        $s_E$ = {dgp.noise_scale}. The best in each row is bold.
    notes:
      - text: Both errors are divided by sqrt(pq), as the published values are.
        tex: Both errors are divided by $\sqrt{pq}$, as the published values are.
  table3: &factor_numbers
    title: Table 3
    where: {dgp.noise_scale: 1}
    rows: [noise, dgp.p, dgp.q]
    columns: [method]
    metrics: [exact]
    cell: mean
    brackets: under
    caption:
      text: >-
        Factor numbers: share exact (share underestimated) over {n} replications,
        s_E = {dgp.noise_scale}. The best in each row is bold.
      tex: >-
        Factor numbers: share exact (share underestimated) over {n} replications,
        $s_E$ = {dgp.noise_scale}. The best in each row is bold.
  table6: {<<: *distances, title: Table 6, where: {dgp.noise_scale: 1.5}}
  table7: {<<: *distances, title: Table 7, where: {dgp.noise_scale: 2}}
  table8: {<<: *errors, title: Table 8, where: {dgp.noise_scale: 1.5}}
  table9: {<<: *errors, title: Table 9, where: {dgp.noise_scale: 2}}
  table10: {<<: *factor_numbers, title: Table 10, where: {dgp.noise_scale: 1.5}}
  table11: {<<: *factor_numbers, title: Table 11, where: {dgp.noise_scale: 2}}

figures:
  figure1:
    kind: box
    metric: row_distance
    panels: [noise]
    where: {noise: [gaussian, t3, stable, t1], dgp.p: largest, dgp.q: largest, dgp.noise_scale: smallest}
    limits: [-0.02, 1.02]
    caption: >-
      Figure 1. Distance between the estimated and the true row loading space: p = {dgp.p}, q = {dgp.q},
      T = {dgp.T}, s_E = {dgp.noise_scale}.
