"""The models that the benchmark samples. No kernel or heuristic was tuned on those marked "held out"."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import gpuswitch as gs
from bench.mass_action import SCHLOGL, VILAR, MassAction, circle, mixer
from gpuswitch.models.switch import Switch
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.sampler.kernels import KernelChoice, prepare, prepare_ensemble
from tests.helpers import published


class Workload(NamedTuple):
    """The arguments of `gs.ensemble` if there is a `duration`, and otherwise those of `gs.sample`."""

    build_model: Callable[[], Switch]
    kernel: str = "auto"
    duration: float | None = None

    @property
    def times(self) -> np.ndarray:
        assert self.duration is not None
        return np.linspace(0, self.duration, 11)

    def run(self, samples: int, backend: str, **options: Any) -> xr.Dataset:
        options = {"seed": 1, "backend": backend, "progress": False} | options
        if self.duration is None:
            return gs.sample(self.build_model(), samples, kernel=self.kernel, **options)
        return gs.ensemble(self.build_model(), self.times, samples, **options)

    def create_checkpoint(self) -> Checkpoint:
        model = self.build_model()
        if self.duration is None:
            return Checkpoint.new(model, prepare(model.compile(), KernelChoice(self.kernel)), 1, 1)
        return Checkpoint.new(model, prepare_ensemble(model.compile(), self.times, None), 1, 1)


def build_negative_feedback_motor() -> gs.Model:
    return gs.Model.from_rates(
        birth=lambda y: 30 / (1 + (y / 150) ** 2),
        death=lambda y: y / 10,
        k_plus=lambda y: 2 * np.exp((150 - y) / 100),
        k_minus=lambda y: np.exp((y - 150) / 12),
    )


# Each duration gives a trajectory 1e4 to 1e5 events.
TIME_COURSES: dict[str, MassAction] = {
    "Vilar": VILAR._replace(duration=20),
    "Schlögl": SCHLOGL._replace(duration=5),
    "100 reactions": mixer(100)._replace(duration=5),
    "900 reactions": mixer(900)._replace(duration=0.5),
    "diffusion, 240 reactions (held out)": circle(240)._replace(duration=1),
}
WORKLOADS = {
    "Fig. 1b": Workload(partial(gs.preset, "fig1b")),
    "Fig. 3": Workload(partial(gs.preset, "fig3")),
    "y0 = 1000": Workload(partial(gs.preset, "fig1b", y0=1000)),
    "feedback motor (held out)": Workload(build_negative_feedback_motor),
    "ch82": Workload(partial(gs.preset, "ch82")),
    "motors": Workload(partial(gs.preset, "motors")),
    "gene, table (held out)": Workload(partial(published, "gene"), kernel="table"),
    "gene, direct (held out)": Workload(partial(published, "gene"), kernel="direct"),
    "ring of 34": Workload(partial(gs.preset, "ring")),
} | {name: Workload(course.network, duration=course.duration) for name, course in TIME_COURSES.items()}
