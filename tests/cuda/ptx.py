"""Translating PTX, NVIDIA's portable assembly, into C, so that the stand-in driver in driver.py can run a kernel.

It goes one instruction at a time, by the rules of NVIDIA's manual. A *kind* is a PTX type, such as "u32" or "f64".

Every access is checked for bounds and alignment, and registers and shared memory start as junk. An unknown instruction
is an error, and so is any arithmetic that is not correctly rounded. ptxas, true concurrency and timing are not covered.
"""

import ctypes
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

RUNTIME = Path(__file__).with_name("ptx_runtime.c")
SPECIAL = {
    "%tid.x": "tid",
    "%ntid.x": "ntid",
    "%ctaid.x": "ctaid",
    "%nctaid.x": "nctaid",
    "shared_memory": "SHARED_BASE",
}
BINARY = {"add": "+", "sub": "-", "mul.lo": "*", "and": "&", "or": "|", "xor": "^", "div": "/", "rem": "%"}
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
REAL = {
    **{f"{name}.rn": f"{{}} {sign} {{}}" for name, sign in (("add", "+"), ("sub", "-"), ("mul", "*"), ("div", "/"))},
    "fma.rn": "fma{f}({}, {}, {})",
    "sqrt.rn": "sqrt{f}({})",
    "rcp.rn": "1 / {}",
    "neg": "-{}",
    "abs": "fabs{f}({})",
    "min": "fmin{f}({}, {})",
    "max": "fmax{f}({}, {})",
}


class CannotRun(Exception):
    """The PTX has an instruction that is not translated here."""


class Kernel(NamedTuple):
    """A translated kernel: the function `name` in a loaded library."""

    library: ctypes.CDLL
    name: str
    parameter_sizes: list
    max_threads: int


def operand(text):
    """Return C for the raw bits of a register, a literal or a special name."""
    if text in SPECIAL or text.startswith("__local_depot"):
        return SPECIAL.get(text, "0ull")
    if re.fullmatch(r"0[fd][0-9A-F]{8,16}", text):
        return f"0x{text[2:]}ull"
    if re.fullmatch(r"-?(\d+|0x[0-9A-Fa-f]+)U?", text):
        return f"{int(text.rstrip('U'), 0) % 2**64}ull"
    if re.fullmatch(r"%?\w+", text):
        return "v_" + text.lstrip("%")
    raise KeyError(text)


def width(kind):
    """Return the number of bits in a kind."""
    return 1 if kind == "pred" else int(kind[1:])


def flushed(bits, kind, flush):
    """Return C for a float's bits, with a subnormal f32 flushed to zero if the instruction has ".ftz"."""
    return f"flushed({bits})" if flush and kind == "f32" else f"({bits})"


def typed(value, kind, flush=False):
    """Return C for an operand as a number of its kind. An integer is extended to 64 bits."""
    if kind == "pred":
        return f"({value} != 0)"
    if kind[0] == "f":
        return f"as_{kind}({flushed(value, kind, flush)})"
    return f"(s64)(s{width(kind)}){value}" if kind[0] == "s" else f"(u64)(u{width(kind)}){value}"


def real(value, kind, flush):
    """Return C for the bits of a floating-point result, and their number."""
    return flushed(f"of_{kind}({value})", kind, flush), width(kind)


def comparison(relation, kind, a, b):
    """Return C for a `setp`. With a NaN, a relation holds only if its name ends in "u"."""
    unordered = f"isunordered({a}, {b})" if kind[0] == "f" else "0"
    if relation == "nan":
        return unordered
    if relation == "num":
        return f"!{unordered}"
    with_nan = 1 if relation.endswith("u") else 0
    return f"({unordered} ? {with_nan} : {a} {RELATIONS[relation.removesuffix('u')]} {b})"


def arithmetic(op, kind, raw):
    """Return C for an instruction's result, and that result's width. Raise KeyError if it is not known here."""
    flush = ".ftz" in op
    op = op.replace(".ftz", "")
    n = width(kind)
    v = [typed(each, kind, flush) for each in raw]
    if op == "selp":
        return f"({raw[2]} ? {raw[0]} : {raw[1]})", n
    if op in ("mov", "cvta.to.global"):
        return (v[0] if kind == "pred" else raw[0]), n
    if match := re.fullmatch(r"cvt(?:\.rn)?\.(f\d+)", op):
        return real(v[0], match[1], flush)
    if match := re.fullmatch(r"cvt\.rzi\.(u\d+)", op):
        return f"({match[1]}){v[0]}", width(match[1])
    if op.startswith("setp."):
        return comparison(op.removeprefix("setp."), kind, v[0], v[1]), 1
    if kind[0] == "f":
        return real(REAL[op].format(*v, f="f" if n == 32 else ""), kind, flush)
    if re.fullmatch(r"cvt\.[us]\d+", op):
        return v[0], width(op[4:])
    if op in BINARY:
        return f"{v[0]} {BINARY[op]} {v[1]}", n
    a, b, c, d = (*v, None, None, None)[:4]
    by = f"(u32){raw[-1]}"  # the distance of a shift
    is_signed = kind[0] == "s"
    return {
        "not": (f"~(u64){a}", n),
        "neg": (f"-{a}", n),
        "min": (f"({a} < {b} ? {a} : {b})", n),
        "max": (f"({a} > {b} ? {a} : {b})", n),
        "mad.lo": (f"{a} * {b} + {c}", n),
        "mul.wide": (f"{a} * {b}", 2 * n),
        "mad.wide": (f"{a} * {b} + {raw[-1]}", 2 * n),
        "mul.hi": (f"({'' if is_signed else 'unsigned '}__int128){a} * {b} >> {n}", n),
        "shl": (f"({by} >= {n} ? 0 : {a} << {by})", n),
        "shr": (f"({by} >= {n} ? {f'{a} >> 63' if is_signed else 0} : {a} >> {by})", n),
        "shf.l.clamp": (f"({b} << 32 | {a}) << ({by} > 32 ? 32 : {by}) >> 32", 32),
        "shf.l.wrap": (f"({b} << 32 | {a}) << ({by} & 31) >> 32", 32),
        "clz": (f"({a} ? __builtin_clzll({a}) - {64 - n} : {n})", 32),
        "bfind.shiftamt": (f"({a} ? __builtin_clzll({a}) - {64 - n} : 0xFFFFFFFF)", 32),
        "bfi": (f"insert_bits({a}, {b}, {c}, {d})", n),
        "bfe": (f"extract_bits({a}, {b}, {c}, {int(is_signed)})", n),
        "dp4a.s32": (f"{c}" + "".join(f" + (s8)({a} >> {i}) * (s8)({b} >> {i})" for i in (0, 8, 16, 24)), 32),
        "prmt": (f"permute_bytes({a}, {b}, {c})", 32),
    }[op]


def operands(text):
    """Return C for each operand of a vector such as {a, b}, or for a single one."""
    return [operand(each.strip()) for each in text.strip("{}").split(",")]


def memory_access(action, space, kind, args, line):
    """Return C for a load, a store or an atomic addition, with a check of its address."""
    stores = action in ("st", "red")
    cell = f"{'s' if kind[0] == 's' else 'u'}{width(kind)}"
    base, _, offset = args[0 if stores else 1].strip("[]").partition("+")
    data = operands(args[1 if stores else 0])
    size = len(data) * width(kind) // 8
    # A parameter's name stands for its number times 2^32.
    address = f"{operand(base)} + {int(offset or 0)}"
    place = {
        "param": f"inside(params[({address}) >> 32], sizes[({address}) >> 32], (u32)({address}), {size}, {line})",
        "shared": f"inside(shared, shared_bytes, (u32)({address}) - SHARED_BASE, {size}, {line})",
        "local": f"inside(depot, sizeof depot, {address}, {size}, {line})",
        "global": f"in_global({address}, {size}, {line})",
    }[space]
    start = f"{cell} *p = ({cell} *){place};"
    if action in ("atom", "red"):
        keep = f"{data[0]} = old;" if action == "atom" else ""
        return (
            f"maybe_give_way({9 if space == 'shared' else 2}); {start} u64 old = *p; *p += {operand(args[-1])}; {keep}"
        )
    return start + "".join(f"p[{i}] = {each};" if stores else f"{each} = p[{i}];" for i, each in enumerate(data))


def statement(opcode, args, line):
    """Return C for one instruction. `line` is its line in the PTX, which a failure reports."""
    if opcode in ("bra", "bra.uni"):
        return f"if (!--fuel) fail({line}); goto {args[0].lstrip('$')};"
    if opcode == "ret" or (opcode, args) == ("bar.sync", ["0"]):
        return f"give_way({'DONE' if opcode == 'ret' else 'WAITING'});"
    # NVRTC 13.5 spells out an atomic's default order and scope.
    op, _, kind = re.sub(r"^(atom|red)\.relaxed\.(gpu|cta(?=\.shared))", r"\1", opcode).rpartition(".")
    if match := re.fullmatch(r"(ld|st)\.(param|shared|global|local)(?:\.nc)?(?:\.v[24])?|(atom|red)\.(\w+)\.add", op):
        return memory_access(match[1] or match[3], match[2] or match[4], kind, args, line)
    if op == "mov" and "{" in args[0] + args[1]:
        to = operands(args[0])
        of = operands(args[1])
        half = width(kind) // 2
        if len(to) == 2:
            return f"u64 whole = {of[0]}; {to[0]} = (u{half})whole; {to[1]} = (u{half})(whole >> {half});"
        low, high = of
        return f"{to[0]} = (u{half}){low} | (u64)(u{half}){high} << {half};"
    result, bits = arithmetic(op, kind, [operand(each) for each in args[1:]])
    return f"{operand(args[0])} = (u64)({result}) & {2**bits - 1}ull;"


def translate(entry, first_line):
    """Return C for a kernel, and its parameters' sizes. `entry` matches its name, parameters, hints and body."""
    declared = re.findall(r"\.param (?:\.align \d+ )?\.[busf](\d+) (?:\.ptr .*?\d+ )?(\w+)(?:\[(\d+)])?", entry[2])
    parameters = {name: int(bits) // 8 * int(count or 1) for bits, name, count in declared}
    body = []
    for line, text in enumerate(entry[4].split("\n"), first_line):
        for each in filter(None, map(str.strip, text.split("//")[0].strip().strip("{}").split(";"))):
            if each.endswith(":"):
                body.append(each.lstrip("$") + ";")
            elif not each.startswith((".reg", ".pragma", ".local")):
                negated, guard, opcode, rest = re.fullmatch(r"(?:@(!?)%?(\w+)\s+)?(\S+)\s*(.*)", each).groups()
                try:
                    code = statement(opcode, re.findall(r"\{.*?\}|[^,\s]+", rest), line)
                except (KeyError, ValueError):
                    raise CannotRun(f"PTX line {line} is not understood: {each}") from None
                condition = f"if ({negated}v_{guard}) " if guard else ""
                body.append(f"{condition}{{ {code} }}")
    values = dict.fromkeys(re.findall(r"\bv_\w+", "\n".join(body)), "JUNK")
    values |= {f"v_{name}": f"{index}ull << 32" for index, name in enumerate(parameters)}
    depot = re.search(r"__local_depot\d+\[(\d+)]", entry[4])
    head = [
        f"void {entry[1]}(void) {{",
        f"static const u64 sizes[] = {{{', '.join(map(str, parameters.values()))}}};",
        f"char depot[{depot[1] if depot else 0}] __attribute__((aligned(16)));",
        *(f"u64 {name} = {value};" for name, value in values.items()),
    ]
    return "\n".join([*head, *body, "}"]), list(parameters.values())


def build(ptx, stem):
    """Translate and compile a PTX module into files named `stem`, and return its kernels by name."""
    sources = [RUNTIME.read_text()]
    facts = {}
    for entry in re.finditer(
        r"\.entry (\w+)\((.*?)\)(.*?)\n\{\n(.*?)\n\}\s*(?=// \.globl|\.visible|\Z)", ptx, re.DOTALL
    ):
        source, sizes = translate(entry, ptx.count("\n", 0, entry.start(4)) + 1)
        sources.append(source)
        bound = re.search(r"\.maxntid (\d+)", entry[3])
        facts[entry[1]] = sizes, int(bound[1]) if bound else 1024
    stem.with_suffix(".c").write_text("\n".join(sources))
    flags = ["-O1", "-march=native", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing", "-shared", "-fPIC", "-w"]
    subprocess.run(["cc", *flags, stem.with_suffix(".c"), "-o", stem.with_suffix(".so"), "-lm"], check=True)
    library = ctypes.CDLL(str(stem.with_suffix(".so")))
    return {name: Kernel(library, name, *each) for name, each in facts.items()}
