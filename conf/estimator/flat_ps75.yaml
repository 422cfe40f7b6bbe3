# Break monitor without projection: partial sums with exponent 0.75.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: ps75
projected: false
window: null  # null uses q
alpha: 0.05
