"""Computing the curves and maps of the paper's figures, by sampling or exactly.

A *curve* is the dwell-time density of one model, and a *map* is the fitted exponent over two parameters. The command
`gpuswitch figure` makes one `Workshop` from its options, and `figures` asks that for what each figure shows.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import xarray as xr

from gpuswitch.analysis.histogram import PAPER_SAMPLES
from gpuswitch.analysis.power_law import PowerLawFit
from gpuswitch.analysis.tail_fits import fit_power_law
from gpuswitch.paper.catalogue import Curve, Map
from gpuswitch.results.loading import load
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.sampling import Request, sample_into
from gpuswitch.sampler.hardware import Hardware
from gpuswitch.sampler.kernels import prepare
from gpuswitch.solver.law import ExactLaw, exact
from gpuswitch.store.writer import IfExists
from gpuswitch.support.errors import GpuswitchError
from gpuswitch.support.progress import Reporter
from gpuswitch.sweeps.grid import Grid
from gpuswitch.sweeps.plan import Plan
from gpuswitch.sweeps.sweeping import sweep_into

# The defaults, where the paper's full numbers of samples are not asked for.
QUICK_CURVE_SAMPLES = 10**9
QUICK_CURVE_EVENTS = 1.2e10  # a costly curve gets fewer samples, so as to take no more Gillespie steps than this
QUICK_MAP_SAMPLES = 10**6  # at each point


@dataclass(frozen=True, eq=False)
class CurveResult:
    """A curve's exact distributions, its run if it was sampled, and the power-law fits of its CCW dwells."""

    curve: Curve
    solution: ExactLaw
    run: xr.Dataset | None
    fit: PowerLawFit  # to `source`
    exact_fit: PowerLawFit  # to `solution`

    @property
    def source(self) -> xr.Dataset | ExactLaw:
        """What the figure shows: the run if there is one, and else the exact distributions."""
        return self.solution if self.run is None else self.run


@dataclass
class Workshop:
    """The settings with which figures are computed, and the curves that have been computed so far."""

    folder: Path  # for all files; what is sampled is kept in its folder `stores`
    policy: IfExists  # for the stores and files that exist already
    method: str | None  # "sample" or "exact" for everything, or None for sampled curves and exact maps
    samples: int | None  # for each curve and each point of a map, or None for the defaults
    full: bool  # whether the defaults are the paper's numbers of samples
    seed: int
    budget: float | None  # the most events that one point of a sampled map may take
    hardware: Hardware
    show_progress: bool
    _curves: dict[str, CurveResult] = field(default_factory=dict)  # by name, since figures share curves

    def store_of(self, item: Curve | Map) -> Path | None:
        """Return the path of the store of a curve or a map, or None if it is not sampled."""
        if isinstance(item, Curve):
            is_sampled = self.method != "exact"
            name = item.name
        else:
            is_sampled = self.method == "sample"
            name = f"fig{item.panel}"
        return self.folder / "stores" / f"{name}.zarr" if is_sampled else None

    def samples_of(self, curve: Curve) -> int:
        """Return how many samples a curve gets. The quick default is a power of ten that suits its cost."""
        if self.samples:
            return self.samples
        if self.full:
            return curve.full_samples
        affordable = QUICK_CURVE_EVENTS / exact(curve.model).events_per_cycle
        return min(QUICK_CURVE_SAMPLES, 10 ** math.floor(math.log10(affordable)))

    def policy_for(self, item: Curve | Map) -> IfExists:
        """Return what to do if the store of a curve or a map exists.

        Figures share curves, so a store that holds just the run that is wanted is used, even without `--resume`.
        """
        if self.policy == "refuse" and isinstance(item, Curve) and self._has_wanted_run(item):
            return "continue"
        return self.policy

    def _has_wanted_run(self, curve: Curve) -> bool:
        """Return whether a curve's store holds a run with its model, seed and target, and nothing merged into it."""
        store = self.store_of(curve)
        if store is None:
            return False
        try:
            found = load(store).attrs
            # A run rounds its samples up to whole trajectories, so the target is taken from a new checkpoint.
            wanted = Checkpoint.new(curve.model, prepare(curve.model.compile()), self.seed, self.samples_of(curve))
        except GpuswitchError:
            return False
        return (
            found.get("model") == curve.model.to_dict()
            and found.get("seed") == self.seed
            and found.get("target_samples") == wanted.target_samples
            and not found["merged_seeds"]
        )

    def _reporter(self, name: str) -> Reporter:
        """Make a reporter of progress, which begins by naming the curve or map."""
        reporter = Reporter(self.show_progress)
        reporter.note(f"{name}:")
        return reporter

    def curve(self, curve: Curve) -> CurveResult:
        """Return the result of a curve, which is computed only the first time."""
        if curve.name not in self._curves:
            solution = exact(curve.model)
            run = self._run_of(curve)
            fit = fit_power_law(solution if run is None else run, window=curve.window)
            exact_fit = fit_power_law(solution, window=curve.window)
            self._curves[curve.name] = CurveResult(curve, solution, run, fit, exact_fit)
        return self._curves[curve.name]

    def _run_of(self, curve: Curve) -> xr.Dataset | None:
        """Sample a curve into its store. Returns None if curves are not sampled."""
        store = self.store_of(curve)
        if store is None:
            return None
        request = Request(curve.model, self.samples_of(curve), self.seed)
        reporter = self._reporter(curve.name)
        return sample_into(store, self.policy_for(curve), request, self.hardware, reporter)

    def map(self, spec: Map) -> xr.Dataset:
        """Compute a map, as a sweep of the CCW dwells alone."""
        grid = Grid.over(spec.base, spec.axes)
        store = self.store_of(spec)
        reporter = self._reporter(f"fig{spec.panel}")
        if store is None:
            plan = Plan(grid, "exact", int(PAPER_SAMPLES), self.seed, states=("ccw",), histograms=False)
            local_threads = Hardware(threads=self.hardware.threads)  # any GPU or cluster is for the curves
            return sweep_into(
                None, "refuse", plan, samples=None, budget=None, hardware=local_threads, reporter=reporter
            )
        default_samples = int(PAPER_SAMPLES) if self.full else QUICK_MAP_SAMPLES
        samples = self.samples or default_samples
        plan = Plan(grid, "sample", samples, self.seed, states=("ccw",))
        return sweep_into(store, self.policy, plan, samples, self.budget, self.hardware, reporter)
