"""The feature benchmark: `python -m bench.features`."""
