"""Finding out which variant of a kernel is fastest on a GPU, by timing the batches of a real run.

A *variant* is a choice of block size, of what is in shared memory, and of the ways to count and to find the rates.
A *trial* is a batch that
`worker.py` times. All variants give the same counts, so no trial is wasted. The timings are cached on disk.
"""

import hashlib
import json
import threading
from collections import Counter
from collections.abc import Sequence

from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.cuda.source import all_sources
from gpuswitch.support.cache import recall, remember

TRIALS = 2  # of each variant, since the first may find the card cold
MISSES = 3  # trials that were too short to time, after which this process gives a variant up


class Tuner:
    """The timings of a kernel's variants, for one family of models on one kind of card.

    Hold the lock `alone` through a trial, so that no other is timed together with it.
    """

    def __init__(self, card: str, family: str, variants: Sequence[Variant]) -> None:
        self.variants = list(variants)
        self.alone = threading.Lock()
        self.busy_seconds = 0.0  # for which the card has run this family of models in this process
        facts = repr((card, family, self.variants, all_sources()))
        self._file_name = f"tuning-{hashlib.sha256(facts.encode()).hexdigest()[:32]}.json"
        known = recall(self._file_name)
        # Events per second, over (variant, trial).
        self._rates: list[list[float]] = json.loads(known) if known else [[] for _ in self.variants]
        self._misses: Counter[Variant] = Counter()

    @property
    def untimed(self) -> Variant | None:
        """The least tried of the variants that still need a trial, or None if there is nothing left to decide."""
        if len(self.variants) < 2:
            return None
        tries = {
            variant: len(rates) + self._misses[variant]
            for variant, rates in zip(self.variants, self._rates, strict=True)
            if len(rates) < TRIALS and self._misses[variant] < MISSES
        }
        return min(tries, key=tries.__getitem__) if tries else None

    @property
    def rates(self) -> dict[Variant, float]:
        """Each variant's events per second, or 0. Whatever disturbs a trial only slows it, so the best trial counts."""
        return {variant: max(each, default=0.0) for variant, each in zip(self.variants, self._rates, strict=True)}

    @property
    def best(self) -> Variant:
        """The fastest variant so far, or the first if none has been timed."""
        return max(self.variants, key=self.rates.__getitem__)

    def record(self, variant: Variant, rate: float) -> None:
        """Note a trial's events per second. A rate of 0 says that no launch of the batch could be timed."""
        if not rate:
            self._misses[variant] += 1
            return
        self._rates[self.variants.index(variant)].append(rate)
        remember(self._file_name, json.dumps(self._rates).encode())
