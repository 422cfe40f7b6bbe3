"""The parts of the Manifold PCA paper that need more than a config."""
