// The way to step a large network: a thread keeps its rates, and renews those that an event has changed.
// gpuswitch/sampler/direct/renewal.py explains the method, and its packs, forms and blocks.
// gpuswitch/sampler/cpu/renewed_rates.py is this file's counterpart on the CPU.
//
// gpuswitch/sampler/cuda/renewal.py generates the sizes, the places of the tables in `plan`, and the function
// `rates_of_pack`, and puts them first.
//
// The threads of a warp fire different reactions, so their counts and the sums of their blocks cannot be in registers.
// With COPIES = 1 those are in shared memory, where each thread has a bank of its own, whichever count it reads.
// Otherwise they stay in global memory. The rates always do, since an event reads only one block of them.
#pragma once

constexpr u32 EVERYTHING = 0;  // in place of 1 + the reaction that has fired, for a thread that has no rates yet

// One thread's words in an array over (word, thread).
struct Column {
    u32* first;
    u32 stride;

    __device__ __forceinline__ u32& operator[](u32 index) const { return first[index * (COPIES ? THREADS : stride)]; }
};

typedef Together<float, BLOCK_SIZE> Block;

// One thread's rates in an array over (block, thread).
struct KeptRates {
    Block* first;

    __device__ __forceinline__ Block& block(u32 number) const { return first[number * (gridDim.x * blockDim.x)]; }
    __device__ __forceinline__ float& operator[](u32 i) const { return block(i / BLOCK_SIZE).at[i % BLOCK_SIZE]; }
};

// The Rates of a ProgramStep, whose members program_step.cuh describes.
struct Rates {
    Column counts;  // with the bits of the blocks' sums after them
    KeptRates rates;
    u32 cause;  // why rates are stale: EVERYTHING, or 1 + the last reaction

    __device__ __forceinline__ void load(const Memory& memory, u32 shared_rows) {
        rates = {(Block*)memory.rates + (blockIdx.x * blockDim.x + threadIdx.x)};
        cause = EVERYTHING;
        if (COPIES) {
            counts = {(u32*)(shared_memory + shared_rows) + threadIdx.x, THREADS};
#pragma unroll 1
            for (u32 i = 0; i < SPECIES; ++i) counts[i] = memory.word(WATCH + i);
        } else {
            counts = {&memory.word(WATCH), gridDim.x * blockDim.x};
        }
    }

    __device__ __forceinline__ void save(const Memory& memory) const {
#pragma unroll 1
        for (u32 i = 0; i != COPIES * SPECIES; ++i) memory.word(WATCH + i) = counts[i];
    }

    __device__ __forceinline__ void begin(const u32* start) {
#pragma unroll 1
        for (u32 i = 0; i < SPECIES; ++i) counts[i] = start[i];
        cause = EVERYTHING;
    }

    // Computes the stale packs again, and then the sums of their blocks.
    __device__ __forceinline__ void renew(const u32* plan, const Constants& constants) const {
        const u32* starts = plan + STALE_STARTS + 2 * cause;  // of this cause's packs, its blocks, and the next cause
#pragma unroll 1
        for (const u32 *pack = plan + starts[0], *end = plan + starts[1]; pack != end; ++pack) {
            const Together<u32, COLUMNS> operands = ((const Together<u32, COLUMNS>*)plan)[*pack];
            Together<float, PACK_SIZE> renewed = {};
            rates_of_pack(constants, counts, operands.at, renewed.at);
            *(Together<float, PACK_SIZE>*)&rates[*pack * PACK_SIZE] = renewed;
            if (PACK_SIZE == BLOCK_SIZE) counts[SPECIES + *pack] = __float_as_uint(sum_pairwise<PACK_SIZE>(renewed.at));
        }
        if (PACK_SIZE == BLOCK_SIZE) return;
#pragma unroll 1
        for (const u32 *number = plan + starts[1], *end = plan + starts[2]; number != end; ++number) {
            const Block block = rates.block(*number);
            counts[SPECIES + *number] = __float_as_uint(sum_pairwise<BLOCK_SIZE>(block.at));
        }
    }

    __device__ __forceinline__ Choice choose(const Memory& memory, const Constants& constants, u32 word) const {
        renew(memory.plan, constants);
        float block_sums[RATE_BLOCKS], left_sums[1u << ceil_log2(RATE_BLOCKS)] = {};
#pragma unroll
        for (u32 i = 0; i < RATE_BLOCKS; ++i) block_sums[i] = __uint_as_float(counts[SPECIES + i]);
        const float total = build_tree<RATE_BLOCKS>(block_sums, left_sums);
        TreeSearch search = TreeSearch::start(total, word);
        search.descend<RATE_BLOCKS>(left_sums);

        // An uncertain index may be beyond the last block.
        const Block block = rates.block(min(search.index, RATE_BLOCKS - 1));
        float block_left_sums[BLOCK_SIZE];
        build_tree<BLOCK_SIZE>(block.at, block_left_sums);
        search.descend<BLOCK_SIZE>(block_left_sums);
        return {total, search.index, search.is_uncertain(total, ceil_log2(RATE_BLOCKS * BLOCK_SIZE)), false};
    }

    __device__ __forceinline__ u32 choose_exactly(float total, u64 draw) const {
        return exact_choice(rates, total, draw);
    }

    __device__ __forceinline__ Reaction react(const Memory& memory, const Constants& constants, u32 choice) {
        const u32 reaction = min(choice, REACTIONS);  // the last row of changes does nothing
        const Together<u32, 2>* changes = (const Together<u32, 2>*)(memory.plan + CHANGES) + reaction * CHANGED_SPECIES;
        u32 signs = 0;
#pragma unroll 4
        for (u32 i = 0; i < CHANGED_SPECIES; ++i) {
            const Together<u32, 2> change = changes[i];  // a species, and what is added to its count
            signs |= counts[change.at[0]] += change.at[1];
        }
        cause = 1 + reaction;
        Reaction after = test_conditions(constants, counts);
        after.faulty |= (int)signs < 0;
        return after;
    }
};
