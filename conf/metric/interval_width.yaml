# The mean width of the loading intervals.
_target_: mfm_sim.metrics.interval_width
level: 0.95
draws: 200
