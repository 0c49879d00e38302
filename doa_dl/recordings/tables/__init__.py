"""Parsing tables as people save them: layout, numbers, times, and what headings mean. Needs no torch."""
