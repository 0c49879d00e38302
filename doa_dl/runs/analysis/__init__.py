"""From a model's index and the reference to a run's `Results`."""
