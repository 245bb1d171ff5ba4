// The kernel for the paper's model, a birth-death chain. gpuswitch/sampler/cpu/birth_death_step.py is its counterpart
// on the CPU, and gpuswitch/sampler/birth_death_tables.py builds the table.
//
// Each pair of Y and state X has a Row, with the high words of two thresholds (a and b), the wait's scale (c), and the
// origin of its state's counters (d). A draw below the first threshold is a death, below the second a birth, and
// otherwise a switch.
#include "launch.cuh"
#include "table.cuh"

// The Rows of a TableStep, whose members table.cuh describes.
struct BirthDeathRows : Table {
    const u32* low_words;  // the low words of each row's two thresholds
    const u64* entry;      // the cumulative distribution of Y at the start
    u32 cycles;

    // A walker holds its row's offset in bytes, whereas a lane holds the row's index, 2 (Y - y_min) + X.
    __device__ __forceinline__ void load(Walker& walker) const { walker.row = offset_of(walker.row); }
    __device__ __forceinline__ void save(Walker& walker) const { walker.row /= STRIDE; }

    __device__ __forceinline__ void begin(Walker& walker, const Keys& keys, u64 trajectory) const {
        walker.row = offset_of(2 * entry_index(keys, trajectory, entry, size / 2) + 1);
        walker.dwells_left = 2 * cycles;
    }

    // This is written in PTX, since the compiler would compare twice and keep a flag where a number is wanted. The
    // #else branch says the same in C++.
    __device__ __forceinline__ static Move move_of(u32 offset, const Row& row, u32 choice) {
        Move move = {0, row.d, __uint_as_float(row.c), 0};
#ifdef __CUDA_ARCH__
        asm("{\n.reg .pred born, leaves;\n"
            "setp.ge.u32 born, %3, %4;\n setp.ge.u32 leaves, %3, %5;\n selp.u32 %1, 1, 0, leaves;\n"
            "sub.u32 %0, %2, %6;\n @born add.u32 %0, %2, %6;\n @leaves xor.b32 %0, %2, %7;\n}"
            : "=&r"(move.next), "=&r"(move.switches)
            : "r"(offset), "r"(choice), "r"(row.a), "r"(row.b), "n"(2 * STRIDE), "n"(STRIDE));
#else
        move.switches = choice >= row.b;
        move.next = move.switches ? offset ^ STRIDE : choice >= row.a ? offset + 2 * STRIDE : offset - 2 * STRIDE;
#endif
        return move;
    }

    __device__ __forceinline__ Row row_for(u32 offset, u32) const { return row_at(offset); }

    __device__ __forceinline__ static bool is_tied(const Row& row, u32 choice) {
        return (choice == row.a) | (choice == row.b);
    }

    // Breaks a tie with 32 more bits, and refines the wait with the other 32 of the same draw. move_of is then given
    // thresholds of 1 or 0 and a choice word of 0.
    __device__ __forceinline__ Move exact_move(u32 offset, const Row& row, const Event& event, float& wait) const {
        const u32* low = low_words + offset / STRIDE * 2;
        const u64 extra = event.more(FOR_REFINING), draw = (u64)event.choice_word << 32 | ((u32)extra & ~1u);
        wait = refined_wait(event.time_word, high(extra));
        const u32 dies = draw < ((u64)row.a << 32 | low[0]), stays = draw < ((u64)row.b << 32 | low[1]);
        return move_of(offset, {dies, stays, row.c, row.d}, 0);
    }
};

extern "C" __global__ void BOUNDS sample(
    const Keys keys, Lane* lanes, Totals* totals, u64* counts, u64 first, u64 count, u32 steps,
    const Row* __restrict__ rows, const u32* __restrict__ low_words, const u64* __restrict__ entry,
    u32 size, u32 cycles) {
    const TableStep<BirthDeathRows> step = {{{rows, size}, low_words, entry, cycles}};
    run_block({keys, lanes, totals, counts, first, count, steps}, step);
}
