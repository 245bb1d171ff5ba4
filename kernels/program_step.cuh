// What the kernels of a network share around its generated code: the next reaction and its wait, and the report of a
// fault. gpuswitch/sampler/cpu/program_step.py is its counterpart on the CPU.
//
// gpuswitch/sampler/cuda/render.py puts the generated code before this file. It defines SPECIES, REACTIONS, DERIVED,
// RENEWS, MAX_TOTAL_RATE and Constants, and the functions `observe` and `test_conditions` with their results Amounts
// and Reaction. A stage is a dwell, or an ensemble's interval between two times.
//
// There are two ways to find the rates, with the same counts. Each has a Rates with these members:
//   counts             the species' counts
//   load, save, begin  fetch the counts when a launch begins, put them away when it ends, and start a trajectory
//   choose             chooses a reaction in single precision
//   choose_exactly     chooses again, where that was unsure
//   react              changes the counts, and tests the states' conditions
#pragma once
#include "exact_choice.cuh"
#include "launch.cuh"
#include "tree_search.cuh"

constexpr u32 NO_REACTION = 1u << 20;
constexpr u32 WAIT_UNIT = 0;  // its index among the constants
constexpr u32 FAULT_HEAD = 3;  // a fault's kind, its reaction and the stages left come before its counts
constexpr u32 BAD_COUNTS = 1, OVERDUE = 2;  // the kinds of fault
// A thread keeps three words before its counts: the stages left, and the Philox block at which that number was first
// seen. They show a trajectory that has stayed in one stage for more than max_events.
constexpr u32 WATCH = 3;

// A network's arrays in global memory.
struct Memory {
    u32* kept;        // each thread's WATCH words, its counts and any sums of its rates, over (word, thread)
    const u32* plan;  // the tables that all_rates.cuh or renewed_rates.cuh reads
    float* rates;     // for renewed_rates.cuh alone

    // Gives one of this thread's words in `kept`.
    __device__ __forceinline__ u32& word(u32 index) const {
        return kept[(index * gridDim.x + blockIdx.x) * blockDim.x + threadIdx.x];
    }
};

// The result of a single-precision choice. `faulty` reports a rate that is invalid in a way that `total` does not show.
struct Choice {
    float total;
    u32 choice;
    bool unsure, faulty;

    __device__ __forceinline__ bool is_invalid() const { return faulty | !(total <= MAX_TOTAL_RATE); }
};

// So many words that one instruction, or two, loads or stores them all.
template <class T, u32 N>
struct alignas(N < 4 ? 4 * N : 16) Together {
    T at[N];
};

#if RENEWS
#include "renewed_rates.cuh"
#else
#include "all_rates.cuh"
#endif

// As `wait_scale` in gpuswitch/sampler/direct/choice.py.
__device__ __forceinline__ float compute_wait_scale(float wait_unit, float total) {
    return __fmul_rn(fminf(fmaxf(__fdiv_rn(wait_unit, total), 0x1p-64f), 0x1p36f), 0x1p64f);
}

// The fast path triples the generated code, which pays only while the loop's overhead is a good part of an event.
constexpr bool HAS_FAST_PATH = !RENEWS && REACTIONS <= 40;

// A trajectory after an event that has not been committed.
struct Speculation {
    Walker walker;
    Rates rates;
    Reaction after;
    bool is_rare;
};

// A Step, as launch.cuh describes it, except for `step`, `step_fast` and PARTS.
template <u32 HISTOGRAM_COUNTERS>
struct ProgramStep {
    static constexpr u32 COUNTERS = HISTOGRAM_COUNTERS;
    static constexpr u32 UNROLLED = RENEWS ? 1 : SPECIES;  // counts in registers cannot be indexed by a loop
    const Constants& constants;
    const u32* start;  // the starting counts
    Memory memory;
    u32* fault;  // FAULT_HEAD words, the counts, and the number of reports
    u64 max_events;
    u32 stages;
    Rates rates;
    float leading = LEADING;

    __device__ __forceinline__ u32& word(u32 index) const { return memory.word(index); }
    __device__ __forceinline__ void prepare() const {}

    // Fetches the thread's counts, and reports its trajectory if that is overdue.
    __device__ __forceinline__ void load(Walker& walker, const Lane* lane) {
        rates.load(memory, rows_for(COUNTERS));
        leading = pin_to_register(LEADING, lane);
        if (walker.dwells_left != word(0)) {
            word(0) = walker.dwells_left, word(1) = lane->block_low, word(2) = lane->block_high;
        }
        const u64 blocks = ((u64)lane->block_high << 32 | lane->block_low) - ((u64)word(2) << 32 | word(1));
        if (walker.dwells_left != 0 && 2 * blocks > max_events) report(OVERDUE, NO_REACTION, walker);
    }

    __device__ __forceinline__ void save(Walker&) const { rates.save(memory); }

    __device__ __forceinline__ void begin(Walker& walker, const Keys&, u64) {
        rates.begin(start);
        walker.dwells_left = stages;
        word(0) = 0;
    }

    // Keeps the batch's first fault for the host, which then ends the run.
    __device__ __forceinline__ void report(u32 kind, u32 reaction, const Walker& walker) const {
        if (atomicAdd(fault + FAULT_HEAD + SPECIES, 1u) != 0) return;
        fault[0] = kind, fault[1] = reaction, fault[2] = walker.dwells_left;
#pragma unroll UNROLLED
        for (u32 i = 0; i < SPECIES; ++i) fault[FAULT_HEAD + i] = rates.counts[i];
    }

    __device__ __forceinline__ void stop_at_fault(u32 reaction, Walker& walker) const {
        report(BAD_COUNTS, reaction, walker);
        walker.dwells_left = 0;
    }

    // Says whether the other state's condition holds. The state is 1 while an even number of dwells is left.
    __device__ __forceinline__ static bool ends_dwell(const Walker& walker, const Reaction& after) {
        return walker.dwells_left & 1 ? after.begins[1] : after.begins[0];
    }

    __device__ __forceinline__ float get_wait_unit() const { return __uint_as_float(constants[WAIT_UNIT]); }

    // Advances the clock by the next wait. Returns the reaction, or NO_REACTION if none can fire.
    __device__ __forceinline__ u32 next_reaction(
        Walker& walker, const Event& event, const Choice& found, float wait_unit) const {
        float wait = common_wait(event.time_word, leading);
        u32 choice = found.choice;
        // With a total rate of 0, the choice is unsure.
        if (__builtin_expect(is_extreme(event.time_word) | found.unsure | found.is_invalid(), 0)) {
            wait = event.exact_wait();
            const u64 draw = (u64)event.choice_word << 32 | high(event.more(FOR_CHOOSING));
            const bool can_react = !found.is_invalid() && found.total > 0;
            choice = can_react ? rates.choose_exactly(found.total, draw) : NO_REACTION;
        }
        advance_clock(walker, wait, compute_wait_scale(wait_unit, found.total));
        return choice;
    }

    // Takes an event on a copy of the trajectory, with no branch. The copy is valid unless the event is a rare case.
    __device__ __forceinline__ Speculation speculate(
        Walker walker, u32 time_word, u32 choice_word, float wait_unit) const {
        Rates next = rates;
        const Choice found = next.choose(memory, constants, choice_word);
        const Reaction after = next.react(memory, constants, found.choice);
        const bool is_rare = is_extreme(time_word) | found.unsure | found.is_invalid() | after.faulty;
        advance_clock(walker, common_wait(time_word, leading), compute_wait_scale(wait_unit, found.total));
        return {walker, next, after, is_rare};
    }
};
