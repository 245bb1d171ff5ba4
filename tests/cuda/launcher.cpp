// The program that makes one launch of the kernel in kernel.cu on the host: `launcher BLOCKS THREADS SHARED_BYTES`.
// host_build.py compiles and runs it.
//
// Standard input has each argument as (is it an array, size, bytes); the arrays come back on standard output.
// Every array and every block's shared memory is an allocation of its exact size, for AddressSanitizer.
// This is built once for each kernel that is tested, so it does without the C++ library's slow headers.
#include <stdio.h>
#include <stdlib.h>

#include <type_traits>
#include <utility>

#include "cuda_shim.h"
#include "kernel.cu"

thread_local Row (*block_memory)[];

constexpr unsigned BLOCKS_AT_ONCE = 2, MAX_BLOCKS = 4096, MAX_THREADS = 1024, MAX_ARGUMENTS = 32;

struct Argument {
    u64 is_array, size;
    void* bytes;
};

static Argument arguments[MAX_ARGUMENTS];
static unsigned given;
static void* memories[MAX_BLOCKS];
static pthread_barrier_t barriers[MAX_BLOCKS];

[[noreturn]] void fail(const char* cause) {
    fprintf(stderr, "%s\n", cause);
    _Exit(3);
}

void read_arguments() {
    for (u64 head[2]; given < MAX_ARGUMENTS && fread(head, sizeof head, 1, stdin) == 1; ++given) {
        arguments[given] = {head[0], head[1], malloc(head[1])};
        if (fread(arguments[given].bytes, 1, head[1], stdin) != head[1]) fail("an argument is cut short");
    }
}

// Reads an argument as the kernel's type for it. A device would read garbage where this refuses.
template <class T>
T unpack(const Argument& argument) {
    if (std::is_pointer_v<T> != (bool)argument.is_array) fail("an array stands for a value, or a value for an array");
    if (!argument.is_array && argument.size != sizeof(T)) fail("an argument has the wrong size");
    T value;
    memcpy(&value, argument.is_array ? &argument.bytes : argument.bytes, sizeof(T));
    return value;
}

template <class... T, size_t... i>
void call_with(void (*kernel)(T...), std::index_sequence<i...>) {
    if (given != sizeof...(T)) fail("the number of arguments is wrong");
    kernel(unpack<T>(arguments[i])...);
}

template <class... T>
void call(void (*kernel)(T...)) {
    call_with(kernel, std::index_sequence_for<T...>());
}

void* run_thread(void* number) {
#ifdef __SSE__
    // CuPy compiles with flush-to-zero; here doubles are flushed too.
    __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040);
#endif
    for (unsigned turn = (size_t)number / blockDim.x; turn < gridDim.x; turn += BLOCKS_AT_ONCE) {
        const unsigned block = gridDim.x - 1 - turn;  // backwards: a device promises no order
        threadIdx.x = (size_t)number % blockDim.x, blockIdx.x = block;
        block_memory = (Row(*)[])memories[block], block_barrier = &barriers[block];
        call(sample);
    }
    return nullptr;
}

void launch(size_t shared_bytes) {
    if (gridDim.x > MAX_BLOCKS || blockDim.x > MAX_THREADS) fail("the launch is too large");
    for (unsigned block = 0; block < gridDim.x; ++block) {
        memories[block] = memset(malloc(shared_bytes), 0xCD, shared_bytes);
        pthread_barrier_init(&barriers[block], nullptr, blockDim.x);
    }
    pthread_t threads[BLOCKS_AT_ONCE * MAX_THREADS];
    const size_t count = min(BLOCKS_AT_ONCE, gridDim.x) * blockDim.x;
    for (size_t i = 0; i < count; ++i) {
        if (pthread_create(&threads[i], nullptr, run_thread, (void*)i)) fail("no more threads can be started");
    }
    for (size_t i = 0; i < count; ++i) pthread_join(threads[i], nullptr);
}

int main(int, char** words) {
    read_arguments();
    gridDim.x = atoi(words[1]), blockDim.x = atoi(words[2]);
    launch(atoi(words[3]));
    for (unsigned i = 0; i < given; ++i) {
        if (arguments[i].is_array) fwrite(arguments[i].bytes, 1, arguments[i].size, stdout);
    }
}
