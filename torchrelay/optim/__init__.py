"""Batched min-max optimization: minimize the largest of some terms over a feasible set, and differentiate the optimum.

Nothing here knows of relays. A problem is a `Formulation`; `formulation.py` is the place to start reading.
"""
