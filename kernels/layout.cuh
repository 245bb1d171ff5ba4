// The constants and the records that the kernels share with the host. Every kernel's source begins with this file.
//
// gpuswitch/sampler/cuda/source.py joins the files of this folder into one source for each kernel: this file, a
// network's generated code if there is any, and one of birth_death_step.cuh, alias_step.cuh, direct_step.cuh,
// ensemble_step.cuh and splitting_step.cuh with what it includes. To follow a kernel, begin with launch.cuh.
#pragma once

// NVRTC has no <stdint.h>.
typedef unsigned int u32;
typedef unsigned long long u64;

// These describe the histogram. gpuswitch/chains/bins.py has the same constants, and explains them.
constexpr u32 GROUPS = 64;
constexpr u32 BIN_SHIFT = 19;
constexpr u32 BINS = 1026;
constexpr u32 FIRST_KEY = 2543;
constexpr u32 LAST_KEY = FIRST_KEY + BINS - 1;

// The host defines four macros before this file. They select a variant of the kernel, and none changes a count:
//   THREADS  the most threads in a block
//   BLOCKS   the number of blocks that should fit a multiprocessor
//   COPIES   the number of copies of the table in shared memory; with 0 it is read from global memory. For a network
//            that renews its rates, the same is said of its counts
//   ADD_ONE  the way in which count_dwells, in trajectory.cuh, raises a counter

// A row of a table, which a single 128-bit load fetches. Each table kernel says what its four words mean.
struct alignas(16) Row {
    u32 a, b, c, d;
};

// A lane is what one thread keeps of its trajectory between launches. All zeros means that it has no trajectory.
struct alignas(16) Lane {
    u64 trajectory;
    u32 block_low;  // the number of the next Philox block, whose four random words serve two events
    u32 block_high;
    u32 row;        // the configuration, as its step numbers them
    u32 dwells_left;  // including the present one
    float time;     // the time since the dwell began
    float carry;    // what rounding has dropped from time
};

// A batch's 64-bit totals in global memory.
struct Totals {
    u64 finished;  // the trajectories that have finished
    u64 events;    // the events of those trajectories
    u64 tickets[GROUPS];  // the trajectories that have been handed out from each queue
};
