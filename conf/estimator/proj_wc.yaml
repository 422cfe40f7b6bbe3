# Break monitor with projection: worst-case statistic.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: wc
projected: true
window: null  # null uses q
alpha: 0.05
