"""A model on every recording of a folder: a table for each, or a study's summary. None of it needs torch."""
