# The paper's design with missing values.
_target_: mfm_sim.GapsModel
p: 20
q: 20
T: null         # floor(3 sqrt(pq))
p0: 3
q0: 3
noise_scale: 1  # the paper's s_E
gamma: paper    # or a number
phi: 0.1        # AR(1) coefficient of the factors
psi: 0.1        # AR(1) coefficient of the noise
rho: null       # equicorrelation of the noise; null is 1/p and 1/q
missing: 0.2
pattern: random  # or blocks, ragged
block_length: 10
