"""MLflow: the store, the record of a run, and the final model."""
