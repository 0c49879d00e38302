"""What only the programs of earlier releases need: the modules that have moved.

The doa_net of formats 1 and 2 lies in `models.legacy` and `features.legacy`, where its checkpoints are opened.
"""
