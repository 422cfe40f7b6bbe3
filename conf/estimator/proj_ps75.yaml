# Break monitor with projection: partial sums with exponent 0.75.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: ps75
projected: true
window: null  # null uses q
alpha: 0.05
