"""Statistical tests of runs, and fits to the tails of dwell-time distributions.

`verification.py` has `verify`. `tail_fits.py` has `fit_power_law` and `compare_tails`, and `slope.py` has
`local_slope`. All of them work on the `Histogram` of `histogram.py`. `doctor.py` checks an installation.
"""
