"""The public functions `load`, `resume` and `export`, which take any kind of result."""
