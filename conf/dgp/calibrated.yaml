# Loadings, dynamics and resampled residuals from a fit to dgp.file; favours dgp.method.
_target_: mfm_sim.fitting.calibration.CalibratedModel
file: null      # the flags of `mfm-sim fit` are also accepted as keys: dgp.where, dgp.transform and so on
method: adaptive_pe
T: null         # null uses the file's T
p0: null        # null selects by cross-validation
q0: null
noise_scale: 1
block_length: null  # null uses the cube root of the file's T
