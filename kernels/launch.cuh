// The loop that all kernels share, with one trajectory in each thread. gpuswitch/sampler/cuda/launch.py launches it,
// and gpuswitch/sampler/cpu/launch.py is its counterpart on the CPU.
//
// A launch advances every thread by at most `steps` Philox blocks, of two events each, and saves its state. So it is
// short however long a trajectory is. The host launches again until all trajectories have finished, or
// reads the saved states back as paused trajectories.
//
// Each kernel supplies a Step, which has these members:
//   PARTS, COUNTERS  the number of histograms over (state, bin) that it fills, and of counters in them all
//   prepare          sets up a thread block's shared memory
//   load, save       fetch the step's own state when a launch begins, and put it away when the launch ends
//   begin            starts a trajectory
//   step_fast        takes both events of a Philox block; at a rare case it returns false, with `half` at that event
//   step             takes one event, with every rare case
//
// A block of threads has one 32-bit histogram in shared memory, so all its trajectories must belong to one
// group: block b takes them from queue b mod GROUPS, and queue q holds first + q, first + q + GROUPS, ...
// The host keeps 2 * steps * blockDim.x below 2^32, so no shared counter can overflow.
#pragma once
#include "trajectory.cuh"

#define BOUNDS __launch_bounds__(THREADS, BLOCKS)

// The arguments that every kernel takes. The batch is the trajectories first, ..., first + count - 1.
struct Batch {
    const Keys& keys;
    Lane* lanes;
    Totals* totals;
    u64* counts;  // over (part, group, state, bin)
    u64 first, count;
    u32 steps;
};

// Gives the lane the next trajectory of this thread block's queue. Returns false if none is left.
__device__ __forceinline__ bool take_trajectory(const Batch& batch, Lane* lane, Walker& walker) {
    const u32 queue = blockIdx.x % GROUPS;
    const u64 offset = atomicAdd(&batch.totals->tickets[queue], 1ull) * GROUPS + queue;
    if (offset >= batch.count) return false;
    lane->trajectory = batch.first + offset;
    lane->block_high = 0;
    walker = {};
    return true;
}

// Runs one thread for one launch. When its trajectory finishes, the thread goes on with another from its queue.
template <class Step>
__device__ __forceinline__ void advance(const Batch& batch, Step& step, Lane* lane) {
    Walker walker = {lane->block_low, lane->row, lane->dwells_left, lane->time, lane->carry};
    step.load(walker, lane);
    if (walker.dwells_left == 0 && !take_trajectory(batch, lane, walker)) return;
    // This also begins a trajectory that the host has put into the lane before its first event.
    if ((walker.block_low | lane->block_high) == 0) step.begin(walker, batch.keys, lane->trajectory);
    Stream stream = stream_of(batch.keys, lane->trajectory, lane->block_high, FOR_EVENTS);

    // A thread whose low counter word is about to wrap stops there, and carries after the loop.
    u32 stop = walker.block_low + batch.steps < batch.steps ? 0 : walker.block_low + batch.steps;
    Keys keys = batch.keys;
#pragma unroll
    for (u32 round = 3; PINS_INVARIANTS && round < 10; ++round) {  // the earlier rounds' keys are in `stream`
        for (u32& key : keys.round[round]) key = pin_to_register(key, lane);
    }
    do {
        const Words words = philox(keys, stream, walker.block_low);
        walker.block_low = hidden_sum(walker.block_low, 1);

        // This branch has no break, because the warp's threads must come together again straight after it.
        u32 half = 0;
        if (!step.step_fast(walker, words, half)) {
            const u32 block_low = hidden_sum(walker.block_low, ~0u);
#pragma unroll 1
            for (; half < 2 && walker.dwells_left != 0; ++half) {
                const u32 time_word = half ? words.w2 : words.w0, choice_word = half ? words.w3 : words.w1;
                step.step(walker, {batch.keys, lane, block_low, half, time_word, choice_word});
            }
            if (__builtin_expect(walker.dwells_left == 0, 0)) {
                atomicAdd(&batch.totals->events, 2 * ((u64)lane->block_high << 32 | block_low) + half);
                atomicAdd(&batch.totals->finished, 1ull);
                const u32 steps_left = stop - walker.block_low;
                stop = walker.block_low;
                if (steps_left != 0 && take_trajectory(batch, lane, walker)) {
                    step.begin(walker, batch.keys, lane->trajectory);
                    stream = stream_of(batch.keys, lane->trajectory, 0, FOR_EVENTS);
                    stop = steps_left;
                }
            }
        }
    } while (walker.block_low != stop);

    step.save(walker);
    lane->block_high += walker.block_low == 0;
    lane->block_low = walker.block_low;
    lane->row = walker.row;
    lane->dwells_left = walker.dwells_left;
    lane->time = walker.time;
    lane->carry = walker.carry;
}

// The body of every kernel. It clears the thread block's histogram, runs the threads, and adds the histogram to the
// 64-bit counts of the block's group.
template <class Step>
__device__ __forceinline__ void run_block(const Batch& batch, Step step) {
    u32* histogram = (u32*)shared_memory;
    for (u32 i = threadIdx.x; i <= Step::COUNTERS; i += blockDim.x) histogram[i] = 0;
    step.prepare();
    __syncthreads();

    advance(batch, step, batch.lanes + (blockIdx.x * blockDim.x + threadIdx.x));
    __syncthreads();

    for (u32 part = 0; part != Step::PARTS; ++part, histogram += 2 * BINS) {
        u64* group_counts = batch.counts + (part * GROUPS + (batch.first + blockIdx.x) % GROUPS) * (2 * BINS);
        for (u32 i = threadIdx.x; i < 2 * BINS; i += blockDim.x) {
            if (histogram[i] != 0) atomicAdd(group_counts + i, (u64)histogram[i]);
        }
    }
}
