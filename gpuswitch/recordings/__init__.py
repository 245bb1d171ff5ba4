"""Measured dwell times: reading them, extracting them from traces, and comparing models with them.

A *recording* is a table of dwells in the order in which they were measured. It is made of *records*: unbroken
stretches of observation of one cell.

Where recordings come from:

- `files` reads them.
- `idealising` extracts them from a measured signal, with `signals` and `levels`.
- `detector` simulates an experiment.

`comparison.compare` fits a model to a recording in five steps:

1. `fit_problem` checks the request and chooses the dwells, which `observed` has turned into arrays.
2. `fitting` maximises the likelihood (`likelihood` or `binned_likelihood`), with `surface`, `optimiser` and `scan`.
3. `estimates` finds confidence intervals, with `profile_likelihood`.
4. `goodness` tests the fitted model against recordings from `simulation`.
5. `comparison` reports the results, with the remarks of `fit_notes`.
"""
