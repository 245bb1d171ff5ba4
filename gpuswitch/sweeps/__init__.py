"""Sweeps: a model sampled or solved at every *point* of a grid of parameter values.

Begin with `sweeping`, which has the public function. A `Plan` says what is to be computed, `sampled_points` and
`exact_points` compute it, `points` packs each result for the store, and `dataset` gathers them into one Dataset.
"""
