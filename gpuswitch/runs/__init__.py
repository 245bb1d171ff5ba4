"""The public functions `sample`, `ensemble`, `trace` and `merge`, and the Datasets that they return.

`sampling` drives the sampler and the store. All that it knows of a run is in a `checkpoint`, which `dataset` turns into
what the user holds.
"""
