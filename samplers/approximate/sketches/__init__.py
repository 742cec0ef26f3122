"""A log density in a few numbers: its first three derivatives about a mode.

Sites send these in place of their rows, and a default fit weights its points by one.
`sketch` is the formula, and `making` finds its terms.
"""
