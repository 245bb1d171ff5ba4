// The kernel for a network's amounts on a grid of times. gpuswitch/sampler/cpu/ensemble_step.py is its counterpart on
// the CPU.
//
// Here a walker's dwells_left counts the grid's intervals, and its row holds the present interval's length. A
// trajectory arrives at the next time when its wait passes that time, or when no reaction can fire. The reaction is
// then dropped and the clock starts again, which is exact because waits have no memory.
#include "program_step.cuh"

// A derived amount is an integer times a power of two, its band. Each band has sums of its own, so all are exact.
constexpr u32 BANDS = 32, SUMS = 3;

struct EnsembleStep : ProgramStep<0> {
    static constexpr u32 PARTS = 0;
    const u32* intervals;  // the lengths, as the bits of floats, indexed by the number of intervals that are left
    const u32* wait_units;  // indexed likewise: what turns a total rate into a scale, in that interval's unit of time
    u64* sums;  // over (time, species or band of a derived amount, sum)
    float wait_unit;  // the present interval's entry of wait_units

    __device__ __forceinline__ void load(Walker& walker, const Lane* lane) {
        ProgramStep::load(walker, lane);
        wait_unit = __uint_as_float(wait_units[walker.dwells_left]);
    }

    __device__ __forceinline__ void begin_interval(Walker& walker, u32 stages_left) {
        walker.row = intervals[stages_left];
        wait_unit = __uint_as_float(wait_units[stages_left]);
    }

    __device__ __forceinline__ void begin(Walker& walker, const Keys& keys, u64 trajectory) {
        ProgramStep::begin(walker, keys, trajectory);
        begin_interval(walker, stages);
    }

    // Adds a signed amount, and the high and the low word of its square, to the three sums of a slot.
    __device__ __forceinline__ void add(u32 place, u32 slot, u32 amount) const {
        u64* own = sums + ((u64)place * (SPECIES + BANDS * DERIVED) + slot) * SUMS;
        const u64 wide = (u64)(long long)(int)amount, square = wide * wide;
        if (amount != 0) atomicAdd(own, wide), atomicAdd(own + 2, (u64)(u32)square);
        if (high(square) != 0) atomicAdd(own + 1, (u64)high(square));
    }

    __device__ __forceinline__ bool try_reaction(Walker& walker, u32 time_word, u32 choice_word) {
        const Speculation next = speculate(walker, time_word, choice_word, wait_unit);
        const bool arrives = next.walker.time > __uint_as_float(walker.row);
        if (__builtin_expect(next.is_rare | arrives, 0)) return keep_branch(false);
        walker = next.walker, rates = next.rates;
        return true;
    }

    __device__ __forceinline__ bool step_fast(Walker& walker, const Words& words, u32& half) {
        if (!HAS_FAST_PATH || !try_reaction(walker, words.w0, words.w1)) return false;
        half = 1;
        return try_reaction(walker, words.w2, words.w3);
    }

    // Either fires one reaction, or arrives at the next time and adds the amounts to that time's sums.
    __device__ __forceinline__ void step(Walker& walker, const Event& event) {
        const Choice found = rates.choose(memory, constants, event.choice_word);
        const u32 choice = next_reaction(walker, event, found, wait_unit);
        if (__builtin_expect(choice == NO_REACTION || walker.time > __uint_as_float(walker.row), 0)) {
            const Amounts derived = observe(constants, rates.counts);
            const u32 place = walker.dwells_left - 1;
#pragma unroll UNROLLED
            for (u32 i = 0; i < SPECIES; ++i) add(place, i, rates.counts[i]);
#pragma unroll
            for (u32 i = 0; i != DERIVED; ++i) add(place, SPECIES + i * BANDS + derived.band[i], derived.amount[i]);
            begin_interval(walker, place);
            restart_clock_if(true, walker);
            if (found.is_invalid() | derived.faulty) stop_at_fault(NO_REACTION, walker);
            else walker.dwells_left = place;
        } else if (__builtin_expect(rates.react(memory, constants, choice).faulty, 0)) {
            stop_at_fault(choice, walker);
        }
    }
};

extern "C" __global__ void BOUNDS sample(
    const Keys keys, Lane* lanes, Totals* totals, u64* counts, u64 first, u64 count, u32 steps,
    const Constants constants, const u32* __restrict__ start, u32* kept, const u32* __restrict__ plan, float* rates,
    u32* fault, u64 max_events, u32 stages, const u32* __restrict__ intervals, const u32* __restrict__ wait_units) {
    const EnsembleStep step = {
        {constants, start, {kept, plan, rates}, fault, max_events, stages, {}}, intervals, wait_units, counts, 0};
    run_block({keys, lanes, totals, counts, first, count, steps}, step);
}
