"""Zarr stores with atomic, checksummed commits.

A *store* is a folder or a URL that holds one run, ensemble or sweep. Begin with `commit`, which describes the layout
and reads it, and `writer`, which writes it. Both reach the bytes through the `Files` protocol of `files`.
"""
