"""A table of doses, as hospitals and pharmacologists write one.

A column that could change what a dose means is understood, or the table is refused. Such columns are known by what they
hold as well as by their headings, since no list of headings is ever whole.
"""
