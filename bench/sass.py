"""Count the machine instructions (SASS) of an event on each kernel's common path. This needs no GPU."""

import re
import subprocess
import sysconfig
import tempfile
from collections import deque
from dataclasses import dataclass
from operator import le
from pathlib import Path

from bench.features.workloads import WORKLOADS
from bench.reporting import print_table
from gpuswitch.sampler.cuda.source import KERNEL
from gpuswitch.sampler.cuda.steps import step_for
from tests.cuda.nvrtc import LIMITS, compile_kernel, resources

ARCHITECTURES = (80, 89, 90, 120)
# For each workload, the opcodes that two events must execute, which identify the common path.
LANDMARKS = {
    "Fig. 3": {"ATOMS": 2},
    "ch82": {"ATOMS": 2},
    "Vilar": {"IDP": 18},
    "100 reactions": {"IDP": 66},
    "ring of 34": {"FCHK": 2, "STG.E.128": 8},
}


@dataclass(frozen=True)
class Instruction:
    label: str | None
    text: str

    @property
    def opcode(self) -> str:
        return re.sub(r"^@!?U?P\w+ ", "", self.text).split()[0]

    @property
    def target(self) -> str | None:
        match = re.search(r"`\((\.L\w+)\)", self.text)
        return match[1] if match and self.opcode.startswith("BRA") else None


def disassemble(architecture: int, source: str) -> list[Instruction]:
    nvdisasm = next(Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm"))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(compile_kernel(architecture, "cubin", source).code + b"\0")  # CuPy drops the last byte
        cubin.flush()
        listing = subprocess.run([nvdisasm, "-c", cubin.name], capture_output=True, text=True, check=True)
    body = listing.stdout.split(f"\n{KERNEL}:\n")[1].split("//-----")[0]
    instructions, label = [], None
    for line in body.splitlines():
        if match := re.match(r"(\.L\w+):", line):
            label = match[1]
        elif match := re.match(r"\s+/\*\w+\*/\s+(.*?)\s*;", line):
            instructions.append(Instruction(label, match[1]))
            label = None
    return instructions


def trace_paths(code: list[Instruction], through: dict[str, int]) -> list[Instruction]:
    """The shortest way round the loop that draws Philox blocks which passes `through` each opcode so many times."""
    times = tuple(through.values())
    position = {each.label: index for index, each in enumerate(code) if each.label}
    loops = [(position[each.target], end) for end, each in enumerate(code) if each.target]
    # The main loop is the widest. Only the flush and the compiler's own routines lie beyond it.
    start, _ = max((loop for loop in loops if loop[0] <= loop[1]), key=lambda loop: loop[1] - loop[0])
    waiting, seen = deque([(start, (0,) * len(times), list[Instruction]())]), set()
    while waiting:
        index, passed, path = waiting.popleft()
        if path and index == start:
            if passed == times:
                return path
        elif (index, passed) not in seen and all(map(le, passed, times)) and index < len(code):
            seen.add((index, passed))
            here = code[index]
            jumps = [position[here.target]] if here.target else []
            falls = (
                [index + 1] if not here.target or here.text.startswith("@") or "P" in here.text.split("`")[0] else []
            )
            after = tuple(count + here.opcode.startswith(opcode) for opcode, count in zip(through, passed, strict=True))
            waiting += [(each, after, [*path, here]) for each in jumps + falls]
    raise ValueError(f"no way round the loop has {through}")


def list_instruction_counts(name: str) -> list[str]:
    """Return a row with the instructions per event, and the registers, of the default variant on each architecture."""
    step = step_for(WORKLOADS[name].create_checkpoint().tables)
    row = [name]
    for architecture in ARCHITECTURES:
        source = step.source(step.variants(LIMITS[architecture])[0])
        path = trace_paths(disassemble(architecture, source), LANDMARKS[name])
        row.append(f"{len(path) / 2:g} ({resources(architecture, source).registers})")
    return row


if __name__ == "__main__":
    header = ["", *(f"sm_{architecture}" for architecture in ARCHITECTURES)]
    print_table("Instructions per event (registers)", header, map(list_instruction_counts, LANDMARKS))
