// The way to step a small network: its counts are in registers, and all its rates are computed at every event.
// renewed_rates.cuh has the other way, and gpuswitch/sampler/cpu/all_rates.py is this file's counterpart on the CPU.
//
// gpuswitch/sampler/cuda/render.py generates the function `compute_all_rates` and the sizes of the table of changes.
#pragma once

// The Rates of a ProgramStep, whose members program_step.cuh describes.
struct Rates {
    u32 counts[SPECIES];
    AllRates current;  // as of the last call of `choose`

    __device__ __forceinline__ void load(const Memory& memory, u32) {
#pragma unroll
        for (u32 i = 0; i < SPECIES; ++i) counts[i] = memory.word(WATCH + i);
    }

    __device__ __forceinline__ void save(const Memory& memory) const {
#pragma unroll
        for (u32 i = 0; i < SPECIES; ++i) memory.word(WATCH + i) = counts[i];
    }

    __device__ __forceinline__ void begin(const u32* start) {
#pragma unroll
        for (u32 i = 0; i < SPECIES; ++i) counts[i] = start[i];
    }

    __device__ __forceinline__ Choice choose(const Memory&, const Constants& constants, u32 word) {
        current = compute_all_rates(constants, counts);
        float left_sums[1u << ceil_log2(REACTIONS)] = {};
        const float total = build_tree<REACTIONS>(current.rate, left_sums);
        TreeSearch search = TreeSearch::start(total, word);
        search.descend<REACTIONS>(left_sums);
        return {total, search.index, search.is_uncertain(total, ceil_log2(REACTIONS)), current.faulty};
    }

    __device__ __forceinline__ u32 choose_exactly(float total, u64 draw) const {
        // If the rates are few, they stay in registers. Otherwise they are copied, here alone, to where a loop can
        // index them.
        float rates[REACTIONS];
#pragma unroll
        for (u32 i = 0; i < REACTIONS; ++i) rates[i] = current.rate[i];
        return exact_choice(rates, total, draw);
    }

    // `plan` has a row of CHANGE_WORDS words for each reaction, and a last row of zeros. A word has the changes of four
    // species if all fit a byte, and then a dot product extracts and adds one in a single instruction.
    __device__ __forceinline__ Reaction react(const Memory& memory, const Constants& constants, u32 choice) {
        const auto changes = ((const Together<u32, CHANGE_WORDS>*)memory.plan)[min(choice, REACTIONS)];
        u32 signs = 0;
#pragma unroll
        for (u32 i = 0; i < SPECIES; ++i) {
            if (CHANGES_PER_WORD == 1) counts[i] += changes.at[i];
            else counts[i] = __dp4a((int)changes.at[i / 4], 1 << 8 * (i % 4), (int)counts[i]);
            signs |= counts[i];
        }
        Reaction after = test_conditions(constants, counts);
        after.faulty |= (int)signs < 0;
        return after;
    }
};
