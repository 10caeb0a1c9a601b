"""Proofs that a value function falls along a closed loop, and that the runs from a box enter its level set.

What a proof needs is bounded from IEEE 754 arithmetic alone: +, −, ×, ÷ and the square root, rounded to nearest.
Whatever else is computed here, such as a factorisation or a minimiser, is a guess that the bounds do not trust.
NaN means "not known" and passes no test, so callers run under ``np.errstate(all="ignore")``.
"""
