"""Batches on a Dask cluster. `pool.py` is the client's side, and `tasks.py` is what runs on the Dask workers."""
