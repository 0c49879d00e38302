"""All that only earlier releases' files and programs need: the doa_net of formats 1 and 2, and moved modules.

That network's rules shape its values, so none may change. They are found by name, when stored settings ask for them.
"""
