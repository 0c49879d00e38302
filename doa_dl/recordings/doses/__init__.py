"""A table of doses, as hospitals and pharmacologists write one.

A column that could change what a dose means is understood, or the table is refused. Such columns are known by what they
hold as well as by their headings, since no list of headings is ever whole.

- An amount is in mg, µg or mL, and may be per kg and per h, min or s. The unit may stand in the heading or the cell.
- A volume needs a strength: a column, the drug's name (`Propofol 2%`), or `label.strength_mg_per_ml`.
- An end or a duration stops a rate, and spreads an amount evenly.
- `stopped`, `paused` or `held` ends an infusion, and `resumed` starts it again. `not given` is left out.
- A column may name each row's drug, or each drug may have a column.
- NONMEM's `AMT` runs at its `RATE` until it is in, on top of what else runs. `ADDL`, `SS` and resets are refused.
- So are a row out of order, a rate over 2,400 mL/h and a bolus over 60 mL.
"""
