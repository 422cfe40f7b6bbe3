# Break monitor with projection: partial sums with exponent 0.5.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: ps50
projected: true
window: null  # null uses q
alpha: 0.05
