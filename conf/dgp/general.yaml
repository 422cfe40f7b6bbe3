# Vectors, matrices or tensors with any combination of features; docs/models.md defines the keys.
_target_: mfm_sim.GeneralModel
p: 20
q: 20
T: null                     # 3 times the geometric mean of the sizes
p0: 3                       # p0 and q0 may both be 0
q0: 3
dims: null                  # the size of each mode; overrides p and q
ranks: null                 # the number of factors of each mode; overrides p0 and q0

loadings: normal            # or uniform, orthonormal
strength: 1                 # or one for each factor, or such a list for each mode
loadings_seed: null         # an integer seed fixes the loadings across replications

factor_ar: 0                # the coefficients of lags 1, 2, ...
factor_root: null           # the largest root of a matrix autoregression
factor_mean: 0
factor_innovations: normal  # or noise, for the noise distribution
ar_start: stationary        # or zero
ar_scaling: variance        # or sample, none

noise_scale: 1
noise_ar: 0
noise_cov: 0                # c for entries c^|i - j|; or for each mode a number, variances or a matrix
noise_rho: 0                # equicorrelation: a number, 1/d, 2/d and so on, or one for each mode
noise_ranks: null           # the ranks of a low-rank component of the noise
noise_factor_ar: 0
noise_sparsity: 0           # the probability that a loading of that component is 0
scales_by: null             # series, row, column or cell
scales_law: lognormal       # or half_normal
scales_spread: 0.7          # the standard deviation of the log scales
shared_radius: false        # true uses one radius for all entries of a period
contamination: 0
outlier_size: 10
outlier_unit: cell          # or observation

level_size: 0               # the standard deviation of the levels
missing: 0
missing_pattern: random     # or blocks, ragged
block_length: 10
missing_tilt: 0             # subtracted from `missing` where the first loading is >= 0, and added elsewhere
missing_corner: 0           # c masks the last fraction c of periods at the first fraction c of each mode's indices

break_at: null              # 0-based index of the first period after the break, or a fraction of T
break_size: 1               # from 0 (no break) to 1 (new loadings)
break_modes: null           # 1-based modes whose loadings change; null is all, or none if break_ranks is set
break_ranks: null           # the ranks after the break
break_share: 1              # the fraction of each mode's indices that change, chosen at random
break_loadings: independent # or equal: all loadings of a changed index get the same value
break_factor_ar: null       # AR coefficients of the factors that the break adds; null is factor_ar
