"""A run's settings: composed with Hydra, and then typed and checked once. Needs no torch."""
