// The kernel for a network's dwells, by Gillespie's direct method. gpuswitch/sampler/cpu/direct_step.py is its
// counterpart on the CPU.
//
// The dwells of the burn-in are not counted. The rest are counted in three parts, early, middle and late, so that a
// drift can be seen.
#include "program_step.cuh"

constexpr u32 MIDDLE = 0, EARLY = 1, LATE = 2;

struct DirectStep : ProgramStep<3 * 2 * BINS> {
    static constexpr u32 PARTS = 3;
    u32 counted, ends;  // the dwells that are counted in all, and in each of the early and the late part

    __device__ __forceinline__ void count_dwell(Walker& walker) const {
        const u32 remaining = --walker.dwells_left;
        const u32 part = remaining < ends ? LATE : remaining >= counted - ends ? EARLY : MIDDLE;
        const u32 origin = (2 * part + (remaining & 1)) * BINS - FIRST_KEY;
        Histogram::locate().add(remaining < counted, counter_of(origin, walker.time), COUNTERS);
        restart_clock_if(true, walker);
    }

    __device__ __forceinline__ bool try_reaction(Walker& walker, u32 time_word, u32 choice_word) {
        const Speculation next = speculate(walker, time_word, choice_word, get_wait_unit());
        const bool switches = ends_dwell(walker, next.after);
        if (__builtin_expect(next.is_rare | (switches & (walker.dwells_left == 1)), 0)) return keep_branch(false);
        walker = next.walker, rates = next.rates;
        if (switches) count_dwell(walker);
        return true;
    }

    __device__ __forceinline__ bool step_fast(Walker& walker, const Words& words, u32& half) {
        if (!HAS_FAST_PATH || !try_reaction(walker, words.w0, words.w1)) return false;
        half = 1;
        return try_reaction(walker, words.w2, words.w3);
    }

    // Fires one reaction, and ends the dwell if the other state's condition then holds.
    __device__ __forceinline__ void step(Walker& walker, const Event& event) {
        const Choice found = rates.choose(memory, constants, event.choice_word);
        const u32 choice = next_reaction(walker, event, found, get_wait_unit());
        const Reaction after = rates.react(memory, constants, choice);
        if (__builtin_expect(choice == NO_REACTION || after.faulty, 0)) stop_at_fault(choice, walker);
        else if (ends_dwell(walker, after)) count_dwell(walker);
    }
};

extern "C" __global__ void BOUNDS sample(
    const Keys keys, Lane* lanes, Totals* totals, u64* counts, u64 first, u64 count, u32 steps,
    const Constants constants, const u32* __restrict__ start, u32* kept, const u32* __restrict__ plan, float* rates,
    u32* fault, u64 max_events, u32 stages, u32 counted, u32 ends) {
    const DirectStep step = {{constants, start, {kept, plan, rates}, fault, max_events, stages, {}}, counted, ends};
    run_block({keys, lanes, totals, counts, first, count, steps}, step);
}
