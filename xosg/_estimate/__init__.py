"""Straight functions from statistics to a model. `estimate.py` is the way in.

A member is mean + ŝ·e, where e has unit variance. R is the number of members, d their standard
deviation at one point and step, and m₂, m₃ and m₄ their central moments there.
"""
