# The matrix elliptical factor model: one radius for F_t and E_t.
_target_: mfm_sim.EllipticalModel
p: 20
q: 20
T: null         # floor(3 sqrt(pq))
p0: 3
q0: 3
noise_scale: 1  # the paper's s_E
gamma: paper    # sqrt(min(p, q)) for every noise, or a number
# Each is a number c for entries c^|i - j|, a list of variances, or a matrix.
row_cov: 0
col_cov: 0
factor_row_cov: 0
factor_col_cov: 0
