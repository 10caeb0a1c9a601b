"""Formulas that are written once, and then evaluated, differentiated and exported.

`graph` builds them, and `function` turns one into something to call. The other files are its back ends.
"""
