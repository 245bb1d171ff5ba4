"""What NVRTC, NVIDIA's run-time compiler, makes of the kernels with CuPy's options. This needs no GPU."""

import re
from importlib.util import find_spec

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.chains import bins
from gpuswitch.sampler import alias_tables, keys
from gpuswitch.sampler.cuda import launch, program_kernels
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.direct import step as direct_step
from gpuswitch.sampler.direct import tables as direct_tables
from tests.cuda.host_build import HostStream
from tests.cuda.nvrtc import LIMITS, compile_kernel, resources
from tests.helpers import FIG1B, missing, tables_of
from tests.sampler.cases import large
from tests.sampler.examples import VILAR, dwell_tables
from tests.sampler.running import NO_TABLE, ONE_TABLE, begun

EXACT_OPERATIONS = {"fma.rn", "add.rn", "sub.rn", "mul.rn", "cvt.rn", "mov", "selp", "ld", "st"}
ALSO_IN_RATES = {"div.rn", "rcp.rn", "sqrt.rn", "setp", "neg", "abs", "min", "max", "cvt.ftz.f64"}


@pytest.fixture
def cupy():
    if find_spec("cupy") is None:
        missing("CuPy and NVRTC, from the cuda12 extra")
    import cupy

    return cupy


@pytest.fixture(params=LIMITS)
def architecture(request, cupy):
    if request.param < 75 and cupy.cuda.nvrtc.getVersion()[0] > 12:
        pytest.skip("CUDA 13 has no sm_70")
    return request.param


def inexact_operations(ptx, allowed=EXACT_OPERATIONS):
    """Return the floating-point instructions in the PTX that are approximate or not allowed."""
    pattern = r"^\s*(?:@\S+\s+)?([a-z][\w.:]*\.f(?:16|32|64)\b[\w.]*)"
    operations = set(re.findall(pattern, ptx.code.decode(), re.MULTILINE))
    assert any(each.startswith("fma") for each in operations)
    exact = [each for each in operations if each.startswith(tuple(f"{name}." for name in allowed))]
    is_table = allowed == EXACT_OPERATIONS
    return {each for each in operations if each not in exact or (is_table and "f64" in each) or "approx" in each}


@pytest.mark.parametrize(
    "model",
    [FIG1B, FIG1B.replace(y0=1000), gs.preset("ch82")],
    ids=["fig1b", "y0 = 1000", "ch82"],
)
def test_no_variant_of_a_table_kernel_spills_and_all_its_blocks_fit(architecture, model):
    step = step_for(tables_of(model))
    for variant in step.variants(LIMITS[architecture]):
        registers, spilled_bytes = resources(architecture, step.source(variant))
        assert spilled_bytes == 0 and registers * variant.threads * variant.blocks <= 65536


def test_vilars_oscillator_does_not_spill(architecture):
    assert resources(architecture, step_for(dwell_tables(VILAR)).source(NO_TABLE)).spilled_bytes == 0


@pytest.mark.parametrize("name", ["fig1b", "ch82", "mixed network", "another network"])
def test_all_arithmetic_is_correctly_rounded(cupy, name):
    allowed = EXACT_OPERATIONS | ALSO_IN_RATES if "network" in name else EXACT_OPERATIONS
    for architecture in (75, 120):
        ptx = compile_kernel(architecture, "ptx", step_for(large(name).tables).source(NO_TABLE))
        assert {"-ftz=true", "--fmad=false"} <= set(ptx.options)
        assert inexact_operations(ptx, allowed) == set()


@pytest.mark.parametrize("replacement", ["__log2f(p) + k", "(float)((double)p * x + k)", "p / x + k"])
def test_inexact_arithmetic_would_be_seen(cupy, replacement):
    source = (
        step_for(tables_of(FIG1B)).source(ONE_TABLE).replace("return __fmaf_rn(p, x, k);", f"return {replacement};")
    )
    assert inexact_operations(compile_kernel(89, "ptx", source))


def parameter_bytes(declaration):
    """Return the size of a parameter in PTX, such as ".param .u64 name" or ".param .align 4 .b8 name[80]"."""
    bits = int(re.search(r"\.[bu](\d+)", declaration)[1])
    length = re.search(r"\[(\d+)\]", declaration)
    return bits // 8 * (int(length[1]) if length else 1)


@pytest.mark.parametrize("name", ["fig1b", "ch82", "mixed network", "ensemble"])
def test_python_passes_what_the_compiled_kernel_takes(cupy, name):
    """CuPy checks neither the number of arguments nor their types."""
    work = begun(HostStream(), large(name), variant=NO_TABLE)
    source = work.step.source(NO_TABLE)
    passed = work.arguments(steps=789)
    ptx = compile_kernel(89, "ptx", source).code.decode()
    declared = re.search(r"\.entry sample\((.*?)\)", ptx, re.DOTALL)[1].split(",")
    sizes = [parameter_bytes(each) for each in declared]
    by_value = [isinstance(each, np.generic) or bool(each.dtype.names) for each in passed]
    assert [each.nbytes if is_value else 8 for each, is_value in zip(passed, by_value, strict=True)] == sizes
    assert by_value == ["*" not in each for each in re.search(r" sample\((.*?)\)", source, re.DOTALL)[1].split(",")]


@pytest.mark.parametrize(
    ("name", "shared"),
    [
        ("fig1b", {bins: "GROUPS BINS BIN_SHIFT FIRST_KEY", keys: "FOR_REFINING FOR_STARTING FOR_CHOOSING"}),
        ("ch82", {alias_tables: "SHIFT_MASK STATE_BIT SLOT_SHIFT"}),
        (
            "mixed network",
            {
                program_kernels: "FAULT_HEAD OVERDUE",
                direct_step: "NO_REACTION WAIT_UNIT",
                direct_tables: "EARLY LATE",
            },
        ),
        ("ensemble", {direct_step: "BANDS", direct_tables: "SUMS"}),
    ],
)
def test_the_kernels_constants_are_pythons(cupy, name, shared):
    claims = [f"{each} == {getattr(module, each)}" for module, names in shared.items() for each in names.split()]
    claims += [f"sizeof(Lane) == {4 * launch.LANE_WORDS}", f"sizeof(Totals) == {8 * launch.TOTALS}"]
    source = step_for(large(name).tables).source(NO_TABLE) + "".join(f"static_assert({each});" for each in claims)
    assert compile_kernel(89, "ptx", source).code


def test_the_ring_renews_its_rates_and_has_no_spills(cupy):
    step = step_for(dwell_tables(gs.preset("ring")))
    variant = step.variants(LIMITS[89])[0]
    assert variant.pack_size and resources(89, step.source(variant)).spilled_bytes == 0
