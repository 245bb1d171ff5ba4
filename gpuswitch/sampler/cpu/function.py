"""Emitting one LLVM function: its arguments, memory, variables and control flow.

Nothing here runs at once. Every load, store, branch and loop is emitted as instructions, in the order of the Python
statements. The body of `with code.each(n) as i:` is therefore executed once by Python, and n times by the compiled
function. Values may be vectors, whose positions are called *lanes*. The other files call their `Function` `code`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from gpuswitch.sampler.cpu.simd import U8, U32, U64, Operand, Value, bits_of, shaped

# Pointers are opaque: each load and each address states its own type of element. llvmlite's builder still gives typed
# pointers for stack slots and globals, so those are given this type by hand.
POINTER = ir.PointerType()


class Array:
    """Memory of the emitted function, indexed by elements. A vector is loaded from, or stored to, consecutive ones."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, element: ir.Type) -> None:
        self._builder = builder
        self.element = element
        self._pointer = pointer
        self._element_bytes = bits_of(element) // 8

    def _address(self, index: Value | int) -> ir.Value:
        offset = index.to(U64).raw if isinstance(index, Value) else U64(index)
        return self._builder.gep(self._pointer, [offset], source_etype=self.element)

    def at(self, index: Value | int, element: ir.Type | None = None) -> "Array":
        """Return the memory from `index` on, as elements of another type if one is given."""
        return Array(self._builder, self._address(index), element or self.element)

    def load(self, index: Value | int, width: int, element: ir.Type | None = None) -> Value:
        """Load `width` consecutive elements from `index` on, as another type if one is given."""
        kind = shaped(element or self.element, width)
        loaded = self._builder.load(self._address(index), align=min(self._element_bytes, 4), typ=kind)
        return Value(self._builder, loaded)

    def load_alone(self, index: Value | int) -> Value:
        """Load one element with an instruction of its own.

        LLVM would otherwise extract it from a vector, which is slower. It leaves an atomic load as it is.
        """
        loaded = self._builder.load_atomic(self._address(index), "monotonic", self._element_bytes, typ=self.element)
        return Value(self._builder, loaded)

    def __getitem__(self, index: Value | int) -> Value:
        return self.load(index, 1)

    def __setitem__(self, index: Value | int, value: Operand) -> None:
        raw = value.raw if isinstance(value, Value) else self.element(value)
        self._builder.store(raw, self._address(index), align=min(self._element_bytes, 4))


class Variable:
    """A value that can change inside an emitted branch or loop, which a Python variable cannot express."""

    def __init__(self, builder: ir.IRBuilder, first: Value) -> None:
        with builder.goto_entry_block():
            self._slot = builder.alloca(first.raw.type)
            self._slot.type = POINTER
        self._first = first
        self.set(first)

    def get(self) -> Value:
        """Emit a read of the variable."""
        return self._first.like(self._first.builder.load(self._slot, typ=self._first.raw.type))

    def set(self, value: Operand) -> None:
        """Emit an assignment to the variable."""
        self._first.builder.store(self._first.operand(value), self._slot)


class Function:
    """An LLVM module that is being emitted, with the single function "run".

    That function takes one address, of 64-bit values with the given names. Each is an integer or an array's address.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(U64, [U64]), "run")
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._names = list(names)
        self._arguments = self._array_at(Value(self.builder, function.args[0]), U64)
        body = function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)

    def _array_at(self, address: Value, element: ir.Type) -> Array:
        return Array(self.builder, self.builder.inttoptr(address.raw, POINTER), element)

    def argument(self, name: str) -> Value:
        """Load the named argument as a 64-bit integer."""
        return self._arguments[self._names.index(name)]

    def array(self, name: str, element: ir.Type = U32) -> Array:
        """Return the array whose address is the named argument."""
        return self._array_at(self.argument(name), element)

    def number(self, value: Operand, element: ir.Type = U64) -> Value:
        """Turn a Python number into a scalar constant. A `Value` is returned as it is."""
        return value if isinstance(value, Value) else Value(self.builder, element(value))

    def variable(self, first: Operand) -> Variable:
        """Make a variable with this first value. A Python number makes it a 64-bit integer."""
        return Variable(self.builder, self.number(first))

    def scratch(self, element: ir.Type, size: int) -> Array:
        """Reserve `size` elements on the stack, uninitialised and aligned to a cache line."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.ArrayType(element, size))
            slot.align = 64
            slot.type = POINTER
        return Array(self.builder, slot, element)

    def table(self, name: str, data: bytes) -> Array:
        """Return constant bytes that are compiled into the module, once for each name."""
        if name not in self.module.globals:
            kind = ir.ArrayType(U8, len(data))
            table = ir.GlobalVariable(self.module, kind, name)
            table.initializer = kind(bytearray(data))
            table.global_constant = True
            table.linkage = "private"
            table.type = POINTER
        return Array(self.builder, self.module.globals[name], U8)

    def _branch(self, flag: Value, taken: ir.Block, passed: ir.Block, likely: bool | None) -> None:
        """Emit a jump to `taken` if the flag is set, and otherwise to `passed`."""
        branch = self.builder.cbranch(flag.raw, taken, passed)
        if likely is not None:
            branch.set_weights([5000, 1] if likely else [1, 5000])

    @contextmanager
    def when(self, flag: Value, likely: bool | None = None) -> Iterator[None]:
        """Emit an `if` on a scalar flag. `likely` tells LLVM that it is nearly always, or nearly never, set."""
        body = self.builder.append_basic_block()
        after = self.builder.append_basic_block()
        self._branch(flag, body, after, likely)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(after)
        self.builder.position_at_end(after)

    @contextmanager
    def repeat(self) -> Iterator[Callable[..., None]]:
        """Emit an endless loop. It yields `only_while(flag, likely)`, which emits a `break` unless the flag is set."""
        body = self.builder.append_basic_block()
        after = self.builder.append_basic_block()

        def only_while(flag: Value, likely: bool | None = None) -> None:
            rest = self.builder.append_basic_block()
            self._branch(flag, rest, after, likely)
            self.builder.position_at_end(rest)

        self.builder.branch(body)
        self.builder.position_at_end(body)
        yield only_while
        self.builder.branch(body)
        self.builder.position_at_end(after)

    @contextmanager
    def each(self, end: Value | int, step: int = 1, first: Value | int = 0) -> Iterator[Value]:
        """Emit a loop over `range(first, end, step)`, and yield its index."""
        index = self.variable(first)
        with self.repeat() as only_while:
            now = index.get()
            only_while(now < end)
            yield now
            index.set(now + step)

    @contextmanager
    def each_bit(self, bits: Value) -> Iterator[Value]:
        """Emit a loop over the set bits of a 64-bit integer, from the highest down, and yield the bit's number."""
        left = self.variable(bits)
        with self.repeat() as only_while:
            only_while(left.get().differs(0))
            bit = left.get().leading_zeros() ^ 63  # the same as 63 minus it
            left.set(left.get() ^ (self.number(1) << bit))
            yield bit

    def finish(self, result: Value) -> ir.Module:
        """Emit the return of an integer, and return the finished module."""
        self.builder.ret(result.to(U64).raw)
        return self.module
