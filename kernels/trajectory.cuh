// The pieces from which every kernel builds a trajectory: an event's random words, the start, the clock that times a
// dwell, and the histogram. On the CPU, the last two are in gpuswitch/sampler/cpu/counting.py.
#pragma once
#include "philox.cuh"
#include "wait.cuh"

// A walker is the part of a Lane that changes at every event, and so is held in registers.
struct Walker {
    u32 block_low, row, dwells_left;
    float time, carry;
};

// The random words of one event, which are half 0 or half 1 of a Philox block.
struct Event {
    const Keys& keys;
    const Lane* lane;
    u32 block_low, half, time_word, choice_word;

    // Draws 64 more bits for this event: the same half of the block for another purpose, with its first word on top.
    __device__ __forceinline__ u64 more(u32 purpose) const {
        const Words w = philox(keys, stream_of(keys, lane->trajectory, lane->block_high, purpose), block_low);
        return half ? (u64)w.w2 << 32 | w.w3 : (u64)w.w0 << 32 | w.w1;
    }

    // Computes the event's wait, with 32 more random bits if its word is extreme.
    __device__ __forceinline__ float exact_wait() const {
        return is_extreme(time_word) ? refined_wait(time_word, high(more(FOR_REFINING))) : common_wait(time_word);
    }
};

// Adds two numbers where the compiler cannot see it, for a rare path that undoes a change. If the compiler saw through
// the sum, it would keep a copy of the old value on the common path instead.
__device__ __forceinline__ u32 hidden_sum(u32 a, u32 b) {
#ifdef __CUDA_ARCH__
    asm volatile("add.u32 %0, %0, %1;" : "+r"(a) : "r"(b));
    return a;
#else
    return a + b;
#endif
}

// Stops the compiler from turning the branch that calls this into selections, which every event would pay for.
__device__ __forceinline__ bool keep_branch(bool result) {
    asm volatile("");
    return result;
}

// From sm_90 on, the compiler spends instructions on the Philox keys and on the address of shared memory in every
// iteration, unless they are pinned. Before that, both are free operands.
#if __CUDA_ARCH__ >= 900
constexpr bool PINS_INVARIANTS = true;
#else
constexpr bool PINS_INVARIANTS = false;
#endif

// Returns `value` in a form that the compiler keeps in a register. It would otherwise load or compute a loop invariant
// again in each iteration. The divisor is 1, since the top two bits of block_high are reserved for a block's purpose.
__device__ __forceinline__ u32 pin_to_register(u32 value, const Lane* lane) {
    return value / (1 + (lane->block_high >> 30));
}

__device__ __forceinline__ float pin_to_register(float value, const Lane* lane) {
    return __uint_as_float(pin_to_register(__float_as_uint(value), lane));
}

// Draws a trajectory's start, as an index into `entry`: the cumulative distribution of where a dwell in state 1 begins.
__device__ __forceinline__ u32 entry_index(const Keys& keys, u64 trajectory, const u64* entry, u32 levels) {
    const Words words = philox(keys, stream_of(keys, trajectory, 0, FOR_STARTING), 0);
    const u64 draw = (u64)words.w0 << 32 | (words.w1 & ~1u);
    u32 low = 0, top = levels - 1;
    while (low < top) {
        const u32 middle = (low + top) / 2;
        if (draw < entry[middle]) top = middle; else low = middle + 1;
    }
    return low;
}

// Adds wait * scale to the clock. It is Kahan's sum, because a dwell may be made of millions of waits.
__device__ __forceinline__ void advance_clock(Walker& walker, float wait, float scale) {
    const float addend = __fmaf_rn(wait, scale, walker.carry), before = walker.time;
    walker.time = __fadd_rn(before, addend);
    walker.carry = __fsub_rn(addend, __fsub_rn(walker.time, before));
}

// Sets the clock to zero if the dwell ends. It selects and does not branch, because the threads of a warp disagree at
// nearly every event.
__device__ __forceinline__ void restart_clock_if(bool ends, Walker& walker) {
    walker.time = ends ? 0.0f : walker.time;
    walker.carry = ends ? 0.0f : walker.carry;
}

// A thread block's shared memory has its 32-bit counters, a spare one, and then any copies of the table.
extern __shared__ Row shared_memory[];

// Gives the number of rows of shared memory that the counters and the spare one take.
__host__ __device__ constexpr u32 rows_for(u32 counters) { return counters / 4 + 1; }

// Gives the index of the counter for a dwell of this length. `origin` is the index of its state's first counter, less
// FIRST_KEY. Clamping before the shift lets one instruction shift and add.
__device__ __forceinline__ u32 counter_of(u32 origin, float time) {
    return origin + (min(max(__float_as_uint(time), FIRST_KEY << BIN_SHIFT), LAST_KEY << BIN_SHIFT) >> BIN_SHIFT);
}

// The counters at the start of shared memory.
struct Histogram {
    u32 address;

    __device__ __forceinline__ static Histogram locate() {
#ifdef __CUDA_ARCH__
        return {(u32)__cvta_generic_to_shared(shared_memory)};
#else
        return {0};
#endif
    }

    // Adds `dwells`, which is 0 or 1, to a counter, with no branch. With ADD_ONE it always adds 1, to the spare counter
    // if no dwell has ended. An atomic that adds the constant 1 is another instruction, which merges the threads of a
    // warp that have the same address.
    __device__ __forceinline__ void add(u32 dwells, u32 counter, u32 spare) const {
        const u32 chosen = ADD_ONE && dwells == 0 ? spare : counter;
#ifdef __CUDA_ARCH__
        // This is written in PTX, so that one instruction scales the index.
        asm volatile("{\n.reg .u32 at;\n mad.lo.u32 at, %0, 4, %2;\n red.shared.add.u32 [at], %1;\n}" ::"r"(chosen),
                     "r"(ADD_ONE ? 1u : dwells), "r"(address));
#else
        atomicAdd((u32*)shared_memory + chosen, ADD_ONE ? 1u : dwells);
#endif
    }
};
