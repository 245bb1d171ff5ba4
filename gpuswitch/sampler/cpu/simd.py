"""A thin layer over LLVM's portable types, so that the code which emits SIMD instructions reads like arithmetic.

Nothing here computes a result. An operation on a `Value` emits an LLVM instruction, and returns the `Value` that will
hold its result when the compiled function runs. A *lane* is one position in a vector; the sampler keeps one trajectory
in each.

The same Python serves for vectors and for scalars. LLVM lowers it to AVX-512, AVX2, NEON or plain instructions, with
the same results on each.
"""

from collections.abc import Callable, Iterable

from llvmlite import ir

from gpuswitch.sampler.cpu.compiler import LEVEL

FLAG, U8, U16, U32, U64, U128 = map(ir.IntType, (1, 8, 16, 32, 64, 128))
F32 = ir.FloatType()
F64 = ir.DoubleType()

AVX512 = LEVEL == "AVX-512"
AVX2 = LEVEL in ("AVX2", "AVX-512")
WIDTH = 16 if AVX512 else 8  # the number of 32-bit lanes in a vector

# An emitted value, or a Python number that becomes a constant.
type Operand = Value | int | float


def shaped(element: ir.Type, width: int) -> ir.Type:
    """Return the type of a vector of `width` elements, or of a scalar if `width` is 1."""
    return element if width == 1 else ir.VectorType(element, width)


def bits_of(element: ir.Type) -> int:
    """Return the size of a scalar type in bits."""
    if element == F32:
        return 32
    if element == F64:
        return 64
    return element.width


def _binary(integer: str, real: str | None = None) -> Callable[["Value", Operand], "Value"]:
    """Make an operator from the names of the IRBuilder's methods for integers and, if it differs, for floats."""

    def operate(self: "Value", other: Operand) -> "Value":
        name = real if real and self.is_real else integer
        return self.like(getattr(self.builder, name)(self.raw, self.operand(other)))

    return operate


def _relation(symbol: str) -> Callable[["Value", Operand], "Value"]:
    """Make a comparison operator. It takes integers as unsigned, and is false if either float is NaN."""

    def compare(self: "Value", other: Operand) -> "Value":
        test = self.builder.fcmp_ordered if self.is_real else self.builder.icmp_unsigned
        return self.like(test(symbol, self.raw, self.operand(other)))

    return compare


class Value:
    """A scalar or a vector in the function that is being emitted.

    Integers are unsigned and wrap. A Python number or a scalar, as the second operand, stands in every lane. A
    comparison gives a *flag*, one bit for each lane; equality is `equals` and `differs`, not `==` and `!=`.
    """

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder = builder
        self.raw = raw
        self.element = getattr(raw.type, "element", raw.type)
        self.width: int = getattr(raw.type, "count", 1)
        self.is_real = self.element in (F32, F64)

    def like(self, raw: ir.Value) -> "Value":
        """Wrap another of llvmlite's values from the same function."""
        return Value(self.builder, raw)

    def operand(self, other: Operand) -> ir.Value:
        """Return `other` as llvmlite's value of this width. A Python number takes this value's type too."""
        if isinstance(other, Value):
            return other.spread(self.width).raw
        scalar = ir.Constant(self.element, float(other) if self.is_real else int(other))
        return scalar if self.width == 1 else ir.Constant(self.raw.type, [scalar] * self.width)

    def filled(self, other: Operand) -> "Value":
        """Return a value of this shape that has `other` in every lane."""
        return self.like(self.operand(other))

    def spread(self, width: int) -> "Value":
        """Copy a scalar into each of `width` lanes. A value that has that width already is returned as it is."""
        if self.width == width:
            return self
        blank = ir.Constant(ir.VectorType(self.element, 2), None)
        return self.like(self.builder.insert_element(blank, self.raw, U32(0))).pick([0] * width)

    __add__ = _binary("add", "fadd")
    __sub__ = _binary("sub", "fsub")
    __mul__ = _binary("mul", "fmul")
    __truediv__ = _binary("fdiv")
    __and__ = _binary("and_")
    __or__ = _binary("or_")
    __xor__ = _binary("xor")
    __lshift__ = _binary("shl")
    __rshift__ = _binary("lshr")
    signed_shift = _binary("ashr")  # to the right, repeating the sign bit
    __lt__ = _relation("<")
    __le__ = _relation("<=")
    __gt__ = _relation(">")
    __ge__ = _relation(">=")
    equals = _relation("==")
    differs = _relation("!=")

    def __invert__(self) -> "Value":
        return self ^ (2**self.element.width - 1)

    def signed(self, symbol: str, other: Operand) -> "Value":
        """Compare as signed integers, by a relation such as "<"."""
        return self.like(self.builder.icmp_signed(symbol, self.raw, self.operand(other)))

    def is_negative(self) -> "Value":
        """Flag the lanes whose top bit is set."""
        return self.signed("<", 0)

    def select(self, chosen: Operand, otherwise: Operand) -> "Value":
        """Take `chosen` where this flag is set and `otherwise` elsewhere. One must be a `Value`, to give the type."""
        typed = otherwise if isinstance(otherwise, Value) else chosen
        assert isinstance(typed, Value)
        typed = typed.spread(self.width)
        return self.like(self.builder.select(self.raw, typed.operand(chosen), typed.operand(otherwise)))

    def call(self, name: str, *others: Operand) -> "Value":
        """Apply an LLVM intrinsic, such as "umin", whose arguments and result all have this value's type."""
        return self.intrinsic(name + self._suffix, self.raw, *map(self.operand, others))

    @property
    def _suffix(self) -> str:
        """The ending that names this type in an intrinsic, such as ".v8f32"."""
        vector = f"v{self.width}" if self.width > 1 else ""
        return f".{vector}{self.element.intrinsic_name}"

    def intrinsic(self, name: str, *arguments: ir.Value) -> "Value":
        """Call the intrinsic `llvm.<name>`, whose result has the type of its first argument."""
        module = self.builder.module
        full_name = f"llvm.{name}"
        signature = ir.FunctionType(arguments[0].type, [each.type for each in arguments])
        declared = module.globals.get(full_name) or ir.Function(module, signature, full_name)
        return self.like(self.builder.call(declared, arguments))

    def fma(self, factor: Operand, addend: Operand) -> "Value":
        """Compute `self * factor + addend` with a single rounding."""
        return self.call("fma", factor, addend)

    def leading_zeros(self) -> "Value":
        """Count the zero bits above the highest one that is set."""
        return self.intrinsic("ctlz" + self._suffix, self.raw, FLAG(0))

    def trailing_zeros(self) -> "Value":
        """Count the zero bits below the lowest one that is set."""
        return self.intrinsic("cttz" + self._suffix, self.raw, FLAG(0))

    def to(self, element: ir.Type, signed: bool = False) -> "Value":
        """Convert each lane to another type, like numpy's `astype`, but never from a float to an integer."""
        if element == self.element:
            return self
        builder = self.builder
        is_wider = bits_of(element) > bits_of(self.element)
        if self.is_real:
            cast = builder.fpext if is_wider else builder.fptrunc
        elif element in (F32, F64):
            cast = builder.sitofp if signed else builder.uitofp
        elif is_wider:
            cast = builder.sext if signed else builder.zext
        else:
            cast = builder.trunc
        return self.like(cast(self.raw, shaped(element, self.width)))

    def view(self, element: ir.Type) -> "Value":
        """Read the same bits as another type, like numpy's `view`. The number of lanes changes to fit."""
        width = self.width * bits_of(self.element) // bits_of(element)
        return self.like(self.builder.bitcast(self.raw, shaped(element, width)))

    def shuffle(self, other: "Value", order: Iterable[int]) -> "Value":
        """Gather lanes by their numbers, where the lanes of `other` are numbered after this value's own."""
        indices = list(order)
        mask = ir.Constant(ir.VectorType(U32, len(indices)), indices)
        return self.like(self.builder.shuffle_vector(self.raw, other.raw, mask))

    def pick(self, order: Iterable[int]) -> "Value":
        """Gather this value's own lanes by their numbers."""
        return self.shuffle(self, order)

    def lane(self, number: int) -> "Value":
        """Take one lane, as a scalar."""
        return self if self.width == 1 else self.like(self.builder.extract_element(self.raw, U32(number)))

    def lane_sum(self) -> "Value":
        """Add up the lanes of an integer, whose number must be a power of two."""
        total = self
        while total.width > 1:
            low, high = total.parts(total.width // 2) if total.width > 2 else (total.lane(0), total.lane(1))
            total = low + high
        return total

    def parts(self, width: int = WIDTH) -> list["Value"]:
        """Split a long vector into vectors of `width` lanes."""
        if self.width <= width:
            return [self]
        return [self.pick(range(start, start + width)) for start in range(0, self.width, width)]

    def interleaved(self, other: "Value") -> "Value":
        """Take lanes from this value and from `other` in turn, into a vector that is twice as long."""
        return self.shuffle(other, (lane + side for lane in range(self.width) for side in (0, self.width)))

    def look_up(self, indices: "Value") -> "Value":
        """Index this table, which fills two registers, by the low bits of `indices`. This needs AVX-512."""
        low, high = self.parts(self.width // 2)
        size = "hi" if self.element == U16 else "d"  # LLVM's names for 16 and 32 bits
        name = f"x86.avx512.vpermi2var.{size}.512"
        return concatenate([self.intrinsic(name, low.raw, part.raw, high.raw) for part in indices.parts(low.width)])

    def bitmask(self) -> "Value":
        """Pack a flag's lanes into the bits of one 64-bit integer, with lane 0 lowest."""
        return self.view(ir.IntType(self.width)).to(U64)

    def any(self) -> "Value":
        """Reduce a flag's lanes to one flag, which is set if any of them is."""
        return self.view(ir.IntType(self.width)).differs(0)


def concatenate(parts: list[Value]) -> Value:
    """Join vectors of one width end to end. Their number must be a power of two."""
    while len(parts) > 1:
        parts = [a.shuffle(b, range(2 * a.width)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def vector_of(scalars: list[Value]) -> Value:
    """Put scalars of one type side by side."""
    builder = scalars[0].builder
    vector = ir.Constant(ir.VectorType(scalars[0].element, len(scalars)), None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar.raw, U32(lane))
    return Value(builder, vector)


def _woven(a: Value, b: Value, pattern: tuple[int, ...]) -> Value:
    """Apply one shuffle to every four lanes. In `pattern`, 0 to 3 are those of `a`, and 4 to 7 those of `b`."""
    return a.shuffle(b, (lane + i % 4 + i // 4 * a.width for lane in range(0, a.width, 4) for i in pattern))


def _transposed_in_fours(a: Value, b: Value, c: Value, d: Value) -> list[Value]:
    """Transpose each square that four lanes of these four vectors make."""
    pairs = [(_woven(a, b, pattern), _woven(c, d, pattern)) for pattern in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [_woven(*pair, pattern) for pair in pairs for pattern in ((0, 1, 4, 5), (2, 3, 6, 7))]


def transposed(rows: list[Value]) -> list[Value]:
    """Turn one table row for each lane, of two or four 32-bit words, into one vector for each column.

    The shuffles that mix words stay inside 128 bits, where they are cheap. Plain loads followed by this beat gather
    instructions, and do not care how large the table is.
    """
    if rows[0].width == 2:
        doubles = [row.view(F64) for row in rows]  # one instruction can load a double and put it beside another
        a = vector_of([row for lane, row in enumerate(doubles) if lane % 4 < 2]).view(rows[0].element)
        b = vector_of([row for lane, row in enumerate(doubles) if lane % 4 >= 2]).view(rows[0].element)
        return [_woven(a, b, (0, 2, 4, 6)), _woven(a, b, (1, 3, 5, 7))]
    return _transposed_in_fours(*(concatenate(rows[first::4]) for first in range(4)))


def rows_of(columns: list[Value]) -> list[Value]:
    """Turn one, two or four vectors into a row for each lane, which undoes `transposed`."""
    lanes = range(columns[0].width)
    if len(columns) == 1:
        return [columns[0].lane(lane) for lane in lanes]
    if len(columns) == 2:
        return columns[0].interleaved(columns[1]).parts(2)
    squares = [each.parts(4) for each in _transposed_in_fours(*columns)]
    return [squares[lane % 4][lane // 4] for lane in lanes]
