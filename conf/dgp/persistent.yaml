# Persistent factors under noise that is white in time but correlated across entries.
_target_: mfm_sim.PaperModel
p: 20
q: 20
T: null         # floor(3 sqrt(pq))
p0: 3
q0: 3
noise_scale: 1  # the paper's s_E
gamma: paper    # or a number
phi: 0.9
psi: 0
rho: 0.5
