// What birth_death_step.cuh and alias_step.cuh share: a table of rows, in shared or in global memory, and all that
// follows the look-up of an event in it. TableStep in gpuswitch/sampler/cpu/step.py is its counterpart on the CPU.
//
// A 128-bit read of shared memory is served eight threads at a time. With eight interleaved copies of the table, each
// of those threads has memory banks of its own, and no read conflicts with another.
#pragma once
#include "trajectory.cuh"

// The outcome of one event, as it is read from a row.
struct Move {
    u32 next;    // the walker's row after the event
    u32 origin;  // where the counters of the state before the event begin, less FIRST_KEY
    float scale;  // the factor that turns the wait into a time
    u32 switches;  // 1 if the state switches, and otherwise 0
};

// A table of `size` rows, which are read by their offsets in bytes.
struct Table {
    static constexpr u32 COUNTERS = 2 * BINS, PARTS = 1;
    static constexpr u32 STRIDE = sizeof(Row) * (COPIES ? COPIES : 1);  // bytes from one row to the next
    const Row* rows;
    u32 size;
    Histogram histogram;

    // Copies the table into shared memory, with the COPIES copies of each row side by side.
    __device__ __forceinline__ void prepare() const {
        Row* copy = shared_memory + rows_for(COUNTERS);
        for (u32 i = threadIdx.x; i < COPIES * size; i += blockDim.x) copy[i] = rows[i / (STRIDE / sizeof(Row))];
    }

    // Gives the offset of this thread's copy of a row.
    __device__ __forceinline__ u32 offset_of(u32 index) const {
        return index * STRIDE + threadIdx.x * (u32)sizeof(Row) % STRIDE;
    }

    __device__ __forceinline__ Row row_at(u32 offset) const {
#ifdef __CUDA_ARCH__
        constexpr u32 FIRST_ROW = sizeof(Row) * rows_for(COUNTERS);
        if (COPIES) return *(const Row*)__cvta_shared_to_generic(histogram.address + FIRST_ROW + offset);
#endif
        return *(const Row*)((const char*)(COPIES ? shared_memory + rows_for(COUNTERS) : rows) + offset);
    }
};

// The Step of a table kernel, as launch.cuh describes it. `Rows` is a Table with load, save and begin, and with these:
//   row_for     reads the row for a configuration and a choice word
//   is_tied     says whether the choice word equals a threshold's high word, so that more bits must decide
//   move_of     gives the outcome where there is no tie
//   exact_move  gives the outcome of a tie
template <class Rows>
struct TableStep : Rows {
    float leading;

    __device__ __forceinline__ void load(Walker& walker, const Lane* lane) {
        this->histogram = Histogram::locate();
        if (PINS_INVARIANTS) this->histogram.address = pin_to_register(this->histogram.address, lane);
        leading = pin_to_register(LEADING, lane);  // an instruction holds only one literal
        Rows::load(walker);
    }

    // Applies an event: advances the clock, counts the dwell if it ends, and moves the walker.
    __device__ __forceinline__ void take(Walker& walker, const Move& move, float wait) const {
        advance_clock(walker, wait, move.scale);
        this->histogram.add(move.switches, counter_of(move.origin, walker.time), Table::COUNTERS);
        restart_clock_if(move.switches, walker);
        walker.row = move.next;
    }

    // Takes both events of a block behind a single branch. If either needs more random bits or ends the trajectory,
    // it takes neither and returns false.
    __device__ __forceinline__ bool step_fast(Walker& walker, const Words& words, u32&) const {
        const Row row = this->row_for(walker.row, words.w1);
        const Move first = Rows::move_of(walker.row, row, words.w1);
        const Row next_row = this->row_for(first.next, words.w3);
        const u32 second_switches = Rows::move_of(first.next, next_row, words.w3).switches;
        const bool needs_bits = is_extreme(words.w0) | is_extreme(words.w2) | Rows::is_tied(row, words.w1) |
                                Rows::is_tied(next_row, words.w3);
        walker.dwells_left = walker.dwells_left - first.switches - second_switches;
        if (__builtin_expect(needs_bits | ((int)walker.dwells_left <= 0), 0)) {
            walker.dwells_left = hidden_sum(hidden_sum(walker.dwells_left, first.switches), second_switches);
            return false;
        }
        take(walker, first, common_wait(words.w0, leading));
        // The second move is computed again here, where its result can replace the walker's row.
        Move second = Rows::move_of(first.next, next_row, words.w3);
        second.switches = second_switches;
        take(walker, second, common_wait(words.w2, leading));
        return true;
    }

    // Takes one event, with more random bits where its wait or its choice needs them.
    __device__ __forceinline__ void step(Walker& walker, const Event& event) const {
        const Row row = this->row_for(walker.row, event.choice_word);
        float wait = event.exact_wait();
        const Move move = Rows::is_tied(row, event.choice_word) ? this->exact_move(walker.row, row, event, wait)
                                                                : Rows::move_of(walker.row, row, event.choice_word);
        take(walker, move, wait);
        walker.dwells_left -= move.switches;
    }
};
