"""Running the replications of a study on joblib."""
