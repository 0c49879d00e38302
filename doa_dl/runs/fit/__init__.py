"""One fit of a run: its Trainer, its devices and its snapshots."""
