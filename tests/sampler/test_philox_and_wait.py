"""One body of tests for each port of the generator, Philox4x32-10 (Salmon et al. 2011), and of the logarithm."""

import numba
import numpy as np
import pytest

from gpuswitch.sampler.cpu import philox, wait
from gpuswitch.sampler.cpu.compiler import function_for
from gpuswitch.sampler.cpu.function import Function
from gpuswitch.sampler.cpu.simd import F32, U32, U64, WIDTH
from gpuswitch.sampler.cuda.launch import KEYS
from gpuswitch.sampler.cuda.source import OPTIONS, kernel_source
from gpuswitch.sampler.keys import round_keys
from tests import reference
from tests.helpers import ROOT
from tests.sampler.scripts import Script

PROBES = (ROOT / "tests" / "cuda" / "probes.cu").read_text()
RELATIVE_ERROR = 2.5e-7  # of a wait: the bound that the docs state


def on_gpu(gpu, name, threads, *arguments):
    with gpu.stream.current():
        given = [gpu.stream.upload(a) if isinstance(a, np.ndarray) and a.dtype != KEYS else a for a in arguments]
        module = gpu.gpu.cupy.RawModule(code=kernel_source("trajectory.cuh", {"ADD_ONE": 0}) + PROBES, options=OPTIONS)
        module.get_function(name)((1,), (threads,), tuple(given))
        return gpu.stream.download(given[2])


def on_cpu(emit, **arguments):
    def module():
        code = Function(list(arguments))
        emit(code)
        return code.finish(code.number(0))

    values = np.array([each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments.values()], "u8")
    function_for(f"probe {emit.__name__}", module)(values.ctypes.data)
    return arguments["out"]


def emit_philox(code):
    keys, counter = code.array("keys", U64), code.array("counter", U64)
    for i, word in enumerate(
        philox.philox(keys, philox.open_stream(keys, *(counter[i] for i in (0, 2, 3))), counter[1])
    ):
        code.array("out")[i] = word


def emit_waits(code):
    with code.each(code.argument("size")) as i:
        word = code.array("words")[i]
        refined = wait.refined_wait(word, code.array("extras")[i])
        code.array("out", F32)[i] = wait.is_extreme(word).select(refined, wait.common_wait(word))


def emit_common_waits(code):
    with code.each(code.argument("size"), WIDTH) as i:
        words = code.array("words").load(i, WIDTH) + code.argument("first").to(U32)
        code.array("out", F32)[i] = wait.common_wait(words)


def cpu_waits(words, extras):
    return on_cpu(emit_waits, words=words, extras=extras, size=words.size, out=np.zeros(words.size, "f4"))


@numba.njit(error_model="numpy")
def worst_error(waits, first):
    """Return the greatest relative error among the waits of the consecutive words from `first` on.

    The true logarithm is taken once in 256 words and continued by its series, which vectorises.
    """
    worst = np.zeros(256)
    for offset in range(0, waits.size, 256):
        at_start = -np.log((first + offset) / 2.0**32)
        step = 1 / (first + offset)
        some = waits[offset : offset + 256]
        for i in range(256):
            r = i * step
            exact = at_start - r * (1 - r * (1 / 2 - r * (1 / 3 - r * 0.25)))
            worst[i] = max(worst[i], abs(some[i] * np.log(2) / exact - 1))
    return worst.max()


def telling_words():
    """Return every extreme word, those around each power of two and random ones, each with a word to refine it."""
    rng = np.random.default_rng(1)
    near_powers = (2 ** np.arange(16, 32))[:, None] + np.arange(-50, 50)
    words = np.concatenate([np.arange(-(2**16) - 50, 2**16 + 50), near_powers.ravel(), rng.integers(0, 2**32, 10**5)])
    words = np.concatenate([words, [0] * 64, [-1] * 64]).astype(np.uint32)
    extras = rng.integers(0, 2**32, words.size)
    near_the_ends = np.concatenate([2 ** np.arange(32) - 1, 2**32 - 2 ** np.arange(32)])
    extras[-128:] = np.tile(near_the_ends, 2)
    return words, extras.astype(np.uint32)


@pytest.mark.parametrize(("counter", "key", "output"), reference.KNOWN_ANSWERS)
class TestKnownAnswers:
    def test_reference(self, counter, key, output):
        assert reference.philox(counter, reference.round_keys(key[0] | key[1] << 32)) == output

    def test_cpu(self, counter, key, output):
        keys = round_keys(key[0] | key[1] << 32).astype("u8")
        assert tuple(on_cpu(emit_philox, keys=keys, counter=np.array(counter, "u8"), out=np.zeros(4, "u4"))) == output

    def test_cuda(self, gpu, counter, key, output):
        keys = np.zeros(1, KEYS)
        keys["round"] = round_keys(key[0] | key[1] << 32)
        assert tuple(on_gpu(gpu, "probe_philox", 1, keys, np.array(counter, "u4"), np.zeros(4, "u4"))) == output


def test_the_ports_give_the_same_waits(gpu):
    words, extras = telling_words()
    waits = on_gpu(gpu, "probe_wait", 32, words, extras, np.zeros(words.size, "f4"), np.uint32(words.size))
    assert np.array_equal(waits, cpu_waits(words, extras))
    common = ~((words < 2**16) | (words >= 2**32 - 2**16))
    size = common.sum() // WIDTH * WIDTH
    in_vectors = on_cpu(emit_common_waits, words=words[common], first=0, size=size, out=np.zeros(size, "f4"))
    assert np.array_equal(in_vectors, waits[common][:size])
    for i in range(0, words.size, 499):
        assert float(waits[i]) == reference.wait(int(words[i]), None if common[i] else int(extras[i]))


@pytest.mark.parametrize("half", [0, 1])
def test_a_script_has_its_way(half):
    event = reference.Event(Script(half, draw=0x0123456789ABCDEF), 0, half)
    assert (event.choice_word, event.words(reference.CHOOSING)[0]) == (0x01234567, 0x89ABCDEF)
    assert reference.Event(Script(half, time_word=77), 0, half).time_word == 77


def test_every_common_wait_is_accurate():
    """It tries all 2^32 words but the extreme ones, which are refined."""
    words = np.arange(2**16, dtype="u4")
    out = np.zeros(2**16, "f4")
    for first in range(2**16, 2**32 - 2**16, 2**16):
        waits = on_cpu(emit_common_waits, words=words, first=first, size=2**16, out=out)
        assert worst_error(waits, first) < RELATIVE_ERROR and waits[-1] > 0


def test_refined_waits_reach_both_ends_accurately():
    words, extras = telling_words()
    extreme = (words < 2**16) | (words >= 2**32 - 2**16)
    bits = words[extreme].astype(np.uint64) << np.uint64(32) | extras[extreme] | np.uint64(1)
    waits = cpu_waits(words[extreme], extras[extreme]) * np.log(2)
    low = bits < 2**63
    exact = np.concatenate([-np.log(bits[low] / 2.0**64), -np.log1p(-((-bits[~low]) / 2.0**64))])
    np.testing.assert_allclose(np.concatenate([waits[low], waits[~low]]), exact, rtol=RELATIVE_ERROR)
    assert waits.max() > 44 and 0 < waits.min() < 1e-19
