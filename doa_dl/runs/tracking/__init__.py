"""What a run leaves in MLflow: its record, and its final model."""
