# Break monitor without projection: worst-case statistic.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: wc
projected: false
window: null  # null uses q
alpha: 0.05
