"""numpy picks its exp, log and power by the processor, and those for AVX-512 may differ in the last bit."""

import subprocess
import sys

from tests.helpers import ROOT

SCRIPT = """
import hashlib, sys
import numpy as np

class Nudged:
    def __init__(self, function):
        self.function = function

    def __getattr__(self, name):
        return getattr(self.function, name)

    def __call__(self, *arguments, **options):
        value = self.function(*arguments, **options)
        if options or np.asarray(value).dtype != np.float64:
            return value
        is_exact = ~np.isfinite(value) | (value == np.round(value))
        return np.where(is_exact, value, np.nextafter(value, np.inf))[()]

import gpuswitch as gs
from gpuswitch.chains.expression_tree import OPERATIONS
from tests.models.examples import NETWORK, OWN, SCHEME, fig3_network
# numba and xarray look at numpy's functions when they are first used.
gs.compare(SCHEME, gs.record(SCHEME, 2, seed=1))
gs.sweep(SCHEME, {"c": [1e-6]}, samples=10)

if sys.argv[1] == "nudged":
    np.exp, np.log, np.power = map(Nudged, (np.exp, np.log, np.power))
    OPERATIONS.update({"exp": np.exp, "log": np.log, "**": np.power})

direct = {"warmup": 5, "cycles_per_trajectory": 20}
jobs = [(gs.preset("fig3"), {}), (OWN, {}), (gs.preset("ch82"), {}), (gs.preset("motors"), {})]
for model, options in [*jobs, (NETWORK, {"kernel": "direct"}), (fig3_network(10), direct)]:
    run = gs.sample(model, 1e4, seed=1, **options)
    print(hashlib.sha256(run.group_counts.values).hexdigest(), run.t_low.values[1], run.attrs["events"])
sweep = gs.sweep(NETWORK, {"k": "8:12:3:log"}, samples=1e3, seed=1)
print(sweep.seed.values, sweep.events.values, sweep.attrs["budget"])
fit = gs.compare(SCHEME, gs.record(SCHEME, 2, seed=1), fit="c")
assert fit.model.c == fit.estimates["c"].value
"""


def test_counts_seeds_and_a_fits_two_values_do_not_depend_on_it():
    plain, nudged = (
        subprocess.run([sys.executable, "-c", SCRIPT, mode], cwd=ROOT, capture_output=True, text=True)
        for mode in ("plain", "nudged")
    )
    assert plain.returncode == nudged.returncode == 0, plain.stderr + nudged.stderr
    assert plain.stdout == nudged.stdout and len(plain.stdout.splitlines()) == 7
