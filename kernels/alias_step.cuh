// The kernel for any finite chain, by Walker's alias method. gpuswitch/sampler/cpu/alias_step.py is its counterpart on
// the CPU, and gpuswitch/sampler/alias_tables.py builds the table.
//
// A walker's row is its configuration's handle, which packs its first slot, its state and a shift. The top bits of the
// choice word pick one of the configuration's slots. A slot is a Row with the high word of a threshold (a), the
// successor below it (b), the successor above it (c), and the wait's scale (d).
#include "launch.cuh"
#include "table.cuh"

constexpr u32 SHIFT_MASK = 31, STATE_BIT = 32, SLOT_SHIFT = 6;

// The Rows of a TableStep, whose members table.cuh describes.
struct ChainRows : Table {
    const u64* low_words;  // the lower 64 bits of each slot's threshold
    const u64* entry;      // the cumulative distribution of the start, with `levels` entries
    const u32* starts;     // the handle that belongs to each of those
    u32 levels, cycles;

    __device__ __forceinline__ void load(Walker&) const {}
    __device__ __forceinline__ void save(Walker&) const {}

    __device__ __forceinline__ void begin(Walker& walker, const Keys& keys, u64 trajectory) const {
        walker.row = starts[entry_index(keys, trajectory, entry, levels)];
        walker.dwells_left = 2 * cycles;
    }

    __device__ __forceinline__ static u32 slot_of(u32 handle, u32 choice) {
        return (handle >> SLOT_SHIFT) + (choice >> (handle & SHIFT_MASK));
    }

    __device__ __forceinline__ static Move move_of(u32 handle, const Row& row, u32 choice) {
        const u32 next = choice < row.a ? row.b : row.c, origin = (handle & STATE_BIT ? BINS : 0) - FIRST_KEY;
        return {next, origin, __uint_as_float(row.d), ((next ^ handle) & STATE_BIT) != 0};
    }

    __device__ __forceinline__ Row row_for(u32 handle, u32 choice) const {
        return row_at(offset_of(slot_of(handle, choice)));
    }

    __device__ __forceinline__ static bool is_tied(const Row& row, u32 choice) { return choice == row.a; }

    // Breaks a tie with 64 more bits. move_of is then given a threshold of 1 or 0 and a choice word of 0.
    __device__ __forceinline__ Move exact_move(u32 handle, const Row& row, const Event& event, float&) const {
        const u32 below = event.more(FOR_CHOOSING) < low_words[slot_of(handle, event.choice_word)];
        return move_of(handle, {below, row.b, row.c, row.d}, 0);
    }
};

extern "C" __global__ void BOUNDS sample(
    const Keys keys, Lane* lanes, Totals* totals, u64* counts, u64 first, u64 count, u32 steps,
    const Row* __restrict__ rows, const u64* __restrict__ low_words, const u64* __restrict__ entry,
    const u32* __restrict__ starts, u32 size, u32 levels, u32 cycles) {
    const TableStep<ChainRows> step = {{{rows, size}, low_words, entry, starts, levels, cycles}};
    run_block({keys, lanes, totals, counts, first, count, steps}, step);
}
