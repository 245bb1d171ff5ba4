// The kernel for splitting. gpuswitch/splitting/cuda_parts.py launches it.
//
// The replicas of a round are independent, so each has a thread block, which takes it through many generations without
// the host. A generation is processed in chunks of one walker for each thread: simulate a segment, apply the rule of
// branching.cuh, and write the copies to the next generation. The segment is the leg of gpuswitch/sampler/legs.py.
#include "branching.cuh"
#include "program_step.cuh"

// The columns of a replica's sums, as in gpuswitch/splitting/branching.py.
constexpr u32 TIME = 0, DWELLS = 2, SETTLED_DWELLS = 3, ARRIVALS = 4, LEGS = 5, RESTING = 6, GENERATIONS = 7;
constexpr u32 COLUMNS_OF_SUMS = 8;
// A chunk's scan has the same columns, but those of LEGS and GENERATIONS give the positions of its outputs.
constexpr u32 COPIES_WRITTEN = LEGS, RESTART_STATES_WRITTEN = GENERATIONS;
// Shared memory has a row of doubles for each thread, padded against bank conflicts, and one of running totals.
constexpr u32 SCAN_STRIDE = COLUMNS_OF_SUMS + 1, SCAN_WORDS = 2 * SCAN_STRIDE * (THREADS + 1);
constexpr u32 OVERFLOWED = ~0u;  // in place of a replica's size

struct StoredWalker {
    u32 counts[SPECIES];
    Mark mark;
};

// Each replica's range of an array of walkers.
struct Range {
    u32 start, size;
};

struct Segment {
    float times[2];  // over state
    u32 switches;
    int level;
};

struct SplittingStep : ProgramStep<SCAN_WORDS> {
    // Adds the clock to the time in the present state, which is 1 while an even number of dwells is left.
    __device__ __forceinline__ static void end_dwell(Walker& walker, Segment& segment) {
        if (walker.dwells_left & 1) segment.times[0] = __fadd_rn(segment.times[0], walker.time);
        else segment.times[1] = __fadd_rn(segment.times[1], walker.time);
        restart_clock_if(true, walker);
        walker.dwells_left -= 1;
    }

    // Takes `2 * steps` events from a stored walker's counts. After a fault, the host discards the launch.
    __device__ __forceinline__ Segment simulate(
        const Round& round, const StoredWalker& stored, u64 trajectory, u32 steps) {
        const Lane lane = {trajectory};
        const Stream stream = stream_of(round.keys, trajectory, 0, FOR_EVENTS);
        const u32 dwells = 4 * steps + 1 - stored.mark.state;  // more than the segment can end
        Walker walker = {0, 0, dwells, 0, 0};
        Segment segment = {};
        rates.begin(stored.counts);
        for (u32 block = 0; block != steps; ++block) {
            const Words words = philox(round.keys, stream, block);
#pragma unroll 1
            for (u32 half = 0; half < 2; ++half) {
                const u32 time_word = half ? words.w2 : words.w0, choice_word = half ? words.w3 : words.w1;
                const Event event = {round.keys, &lane, block, half, time_word, choice_word};
                const Choice found = rates.choose(memory, constants, event.choice_word);
                const u32 choice = next_reaction(walker, event, found, get_wait_unit());
                const Reaction after = rates.react(memory, constants, choice);
                if (__builtin_expect(choice == NO_REACTION || after.faulty, 0)) {
                    report(BAD_COUNTS, choice, walker);
                    return segment;
                }
                if (ends_dwell(walker, after)) end_dwell(walker, segment);
            }
        }
        const Amounts derived = observe(constants, rates.counts);
        if (derived.faulty) report(BAD_COUNTS, NO_REACTION, walker);
        if constexpr (DERIVED > 0) {
            segment.level = find_level(round, derived.band[DERIVED - 1], derived.amount[DERIVED - 1]);
        }
        segment.switches = dwells - walker.dwells_left;
        end_dwell(walker, segment);
        return segment;
    }

    __device__ __forceinline__ void store_counts(u32* target) const {
#pragma unroll UNROLLED
        for (u32 i = 0; i < SPECIES; ++i) target[i] = rates.counts[i];
    }
};

// Replaces the first `row_count` rows by their exclusive prefix sums, which continue from `totals`. One thread adds up
// each column in the order of the walkers, since any other order would round the sums differently from the CPU.
__device__ __forceinline__ void scan_columns(double* rows, u32 row_count, double* totals) {
    __syncthreads();
    for (u32 column = threadIdx.x; column < COLUMNS_OF_SUMS; column += blockDim.x) {
        double total = totals[column];
#pragma unroll 8
        for (u32 row = 0; row < row_count; ++row) {
            const double term = rows[row * SCAN_STRIDE + column];
            rows[row * SCAN_STRIDE + column] = total;
            total = __dadd_rn(total, term);
        }
        totals[column] = total;
    }
    __syncthreads();
}

// `walkers` has the replicas at `ranges`. The launch appends them to `output`, and rewrites `ranges` to match.
// Each replica stops after `max_chunks`, at the end of that generation, and has two buffers within `scratch`.
extern "C" __global__ void BOUNDS sample(
    const Keys keys, const Rule rule, u32 steps, u32 last_generation, u32 max_chunks,
    const double* __restrict__ thresholds, u32 threshold_count, const u32* __restrict__ homes, u32 home_count,
    u32 trunk_count, const StoredWalker* walkers, Range* ranges, StoredWalker* scratch, const Range* buffers,
    StoredWalker* output, u32* output_size, double* all_sums, u32* resting, u32* next_homes, u64* reached,
    const Constants constants, const u32* __restrict__ start, u32* kept, const u32* __restrict__ plan, float* rates,
    u32* fault, u64 max_events, u32 stages) {
    const Round round = {keys, rule, thresholds, threshold_count, reached};
    SplittingStep step = {{constants, start, {kept, plan, rates}, fault, max_events, stages, {}}};
    step.rates.load(step.memory, rows_for(SCAN_WORDS));

    const u32 replica = blockIdx.x;
    const Range buffer = buffers[replica];
    double* sums = all_sums + replica * COLUMNS_OF_SUMS;
    double* totals = (double*)shared_memory;
    double* own_row = totals + (1 + threadIdx.x) * SCAN_STRIDE;
    const StoredWalker* present = walkers + ranges[replica].start;
    u32 population = ranges[replica].size, generation = (u32)sums[GENERATIONS];
    u64 segment_count = (u64)sums[LEGS];
    if (threadIdx.x == 0) {
        for (u32 column = 0; column < COLUMNS_OF_SUMS; ++column) totals[column] = sums[column];
    }

    for (u32 chunk_count = 0; population != 0 && generation < last_generation && chunk_count < max_chunks;) {
        StoredWalker* next = scratch + 2ull * buffer.start + (++generation & 1) * buffer.size;
        __syncthreads();  // the last generation has been written, and its size read
        if (threadIdx.x == 0) totals[COPIES_WRITTEN] = totals[RESTART_STATES_WRITTEN] = 0;
        for (u32 first = 0; first < population; first += blockDim.x, ++chunk_count) {
            const u32 index = first + threadIdx.x;
            const u64 trajectory = rule.first_number + replica * rule.numbers + segment_count + index;
            Mark mark = {};
            Outcome outcome = {0, DROPPED};
            if (index < population) {
                const Segment segment = step.simulate(round, present[index], trajectory, steps);
                mark = present[index].mark;
                outcome = apply_rule(round, mark, trajectory, segment.switches, segment.level, generation, population);
                own_row[TIME] = __dmul_rn(outcome.weight, segment.times[0]);
                own_row[TIME + 1] = __dmul_rn(outcome.weight, segment.times[1]);
                own_row[DWELLS] = __dmul_rn(outcome.weight, segment.switches);
                own_row[SETTLED_DWELLS] = outcome.ends_settled_dwell ? outcome.weight : 0;
                own_row[ARRIVALS] = outcome.arrives ? outcome.weight : 0;
                own_row[RESTING] = outcome.rests;
                own_row[COPIES_WRITTEN] = count_copies(outcome.fate);
                own_row[RESTART_STATES_WRITTEN] = outcome.is_restart_state;
            }
            scan_columns(totals + SCAN_STRIDE, min(population - first, blockDim.x), totals);

            const u32 first_trunk = replica * trunk_count;
            if (outcome.rests) step.store_counts(resting + (first_trunk + (u32)own_row[RESTING]) * SPECIES);
            if (outcome.is_restart_state) {
                step.store_counts(next_homes + (first_trunk + (u32)own_row[RESTART_STATES_WRITTEN]) * SPECIES);
            }
            if (outcome.arrives) step.rates.begin(homes + draw_spare_word(keys, trajectory) % home_count * SPECIES);
#pragma unroll 1
            for (u32 copy = 0; copy < count_copies(outcome.fate); ++copy) {
                const u32 position = (u32)own_row[COPIES_WRITTEN] + copy;
                if (position >= buffer.size) break;
                step.store_counts(next[position].counts);
                next[position].mark = derive_mark(mark, outcome.fate, copy);
            }
        }
        segment_count += population;
        population = (u32)totals[COPIES_WRITTEN];
        present = next;
        if (population > buffer.size) {
            if (threadIdx.x == 0) ranges[replica].size = OVERFLOWED;
            return;
        }
    }

    __syncthreads();
    if (threadIdx.x == 0) {
        totals[LEGS] = segment_count, totals[GENERATIONS] = generation;
        for (u32 column = 0; column < COLUMNS_OF_SUMS; ++column) sums[column] = totals[column];
        ranges[replica] = {atomicAdd(output_size, population), population};
    }
    __syncthreads();
    for (u32 index = threadIdx.x; index < population; index += blockDim.x) {
        output[ranges[replica].start + index] = present[index];
    }
}
