# A monitor of breaks, not projected: partial sums with the power 0.25.
_target_: mfm_sim.estimators.monitoring.monitor.Monitor
rule: ps25
projected: false
window: null  # q
alpha: 0.05
