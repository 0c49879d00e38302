"""Frozen: the rules of the doa_net that checkpoints of formats 1 and 2 hold. They shape its values, so none may change.

No module imports this package. Its parts are found by their names, when stored settings ask for them.
"""
