// The run-time support for the C that ptx.py makes of a kernel's PTX.
// Every register is a u64 that holds its value's bits, zero-extended.
// Threads are coroutines that give way at barriers and, at random, at atomics.
#include <math.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

typedef uint64_t u64;
typedef uint32_t u32;
typedef uint16_t u16;
typedef uint8_t u8;
typedef int64_t s64;
typedef int32_t s32;
typedef int16_t s16;
typedef int8_t s8;

#define INLINE static inline __attribute__((always_inline))
#define JUNK 0xCDCDCDCDCDCDCDCDull
enum { SHARED_BASE = 1024, READY = 0, WAITING, DONE };

static ucontext_t host, threads[1024];
static char stacks[1024][1 << 17], state[1024], shared[1 << 18] __attribute__((aligned(16))), **params;
static u64 *ranges, range_count, shared_bytes, tid, ntid, ctaid, nctaid, dice = 1, fuel;
static int fault;

static void give_way(int as) {
    state[tid] = as;
    swapcontext(&threads[tid], &host);
}

static void fail(int line) {
    fault = line;
    give_way(DONE);
}

INLINE void maybe_give_way(int bits) {
    dice = dice * 6364136223846793005ull + 1442695040888963407ull;
    if (dice >> (64 - bits) == 0) give_way(READY);
}

INLINE char *inside(char *start, u64 size, u64 offset, u64 bytes, int line) {
    if (offset % bytes || offset > size || offset + bytes > size) fail(line);
    return start + offset;
}

static char *in_global(u64 address, u64 bytes, int line) {
    for (u64 i = 0; i < range_count; i++) {
        if (address >= ranges[2 * i] && address + bytes <= ranges[2 * i + 1] && address % bytes == 0) return (char *)address;
    }
    fail(line);
    return 0;
}

INLINE float as_f32(u64 x) { union { u32 bits; float value; } u = {x}; return u.value; }
INLINE double as_f64(u64 x) { union { u64 bits; double value; } u = {x}; return u.value; }
INLINE u64 of_f32(float x) { union { float value; u32 bits; } u = {x}; return u.bits; }
INLINE u64 of_f64(double x) { union { double value; u64 bits; } u = {x}; return u.bits; }
INLINE u64 flushed(u64 x) { return x & 0x7F800000 ? x : x & 0x80000000; }

INLINE u64 field_mask(u64 length) { return (length & 255) > 63 ? ~0ull : (1ull << (length & 255)) - 1; }

INLINE u64 insert_bits(u64 a, u64 b, u64 at, u64 length) {
    return (at &= 255) > 63 ? b : (b & ~(field_mask(length) << at)) | (a & field_mask(length)) << at;
}

INLINE u64 extract_bits(u64 a, u64 at, u64 length, int is_signed) {
    const u64 field = (is_signed ? (u64)((s64)a >> at) : a >> at) & field_mask(length);
    return is_signed && length && field >> (length - 1) ? field | ~field_mask(length) : field;
}

INLINE u64 permute_bytes(u64 a, u64 b, u64 order) {
    u64 result = 0;
    for (int i = 0; i < 4; i++, order >>= 4) {
        const u8 byte = (b << 32 | a) >> 8 * (order & 7);
        result |= (u64)(u8)(order & 8 ? (s8)byte >> 7 : byte) << 8 * i;
    }
    return result;
}

// Runs a kernel's blocks one after another. Returns 0, or the PTX line of a bad access or an endless loop.
int launch(void (*kernel)(void), u64 blocks, u64 size, u64 bytes, char **arguments, u64 *memory, u64 count) {
    params = arguments, ranges = memory, range_count = count, shared_bytes = bytes, ntid = size, nctaid = blocks;
    fault = 0, fuel = 4000000000;
    for (ctaid = blocks; ctaid-- > 0;) {
        memset(shared, 0xCD, bytes);
        for (u64 t = 0; t < size; t++) {
            getcontext(&threads[t]);
            threads[t].uc_stack = (stack_t){.ss_sp = stacks[t], .ss_size = sizeof stacks[t]};
            makecontext(&threads[t], kernel, 0);
            state[t] = READY;
        }
        for (int ran = 1, waiting = 0; ran || waiting;) {
            for (u64 t = 0; !ran && t < size; t++) state[t] = state[t] == WAITING ? READY : state[t];
            ran = waiting = 0;
            for (u64 i = 0, start = dice >> 40; i < size; i++) {
                tid = (start + i) % size;
                if (state[tid] == READY) ran = 1, swapcontext(&host, &threads[tid]);
                if (fault) return fault;
                waiting |= state[tid] == WAITING;
            }
        }
    }
    return 0;
}
