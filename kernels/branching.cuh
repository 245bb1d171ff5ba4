// The rule by which splitting copies and drops a walker after a segment of its trajectory.
// gpuswitch/splitting/branching.py explains the rule, and is this file's counterpart on the CPU.
#pragma once
#include "philox.cuh"

constexpr int OLD = 1 << 30, LONGEST_RISE = 6, DROPPED = -1;

// These two mirror MARKS and Rule.
struct Mark {
    short level, birth, highest;
    unsigned char boost, state;
    int age;
};

struct Rule {
    long long state, legs, settling_legs, arriving_legs, crowd, first_number, numbers;
};

// The constants of a round of splitting.
struct Round {
    const Keys& keys;
    const Rule& rule;
    const double* thresholds;  // padded with infinities to threshold_count, a power of two
    u32 threshold_count;
    u64* reached;  // over level
};

// What a segment adds to its replica's sums, and what becomes of its walker.
struct Outcome {
    double weight;
    int fate;  // the levels by which the walker rises, or DROPPED
    bool ends_settled_dwell, is_restart_state, rests, arrives;
};

__device__ __forceinline__ double power_of_two(int exponent) {
    return __longlong_as_double((long long)(1023 + exponent) << 52);
}

// Returns the number of thresholds that a coordinate has reached.
__device__ __forceinline__ int find_level(const Round& round, u32 band, int amount) {
    const double coordinate = __dmul_rn((double)amount, power_of_two(8 * (int)band - 150));
    u32 level = 0;
    for (u32 step = round.threshold_count / 2; step != 0; step /= 2) {
        if (coordinate >= round.thresholds[level + step - 1]) level += step;
    }
    return level;
}

// Returns the fate of a walker that is in the source's state.
__device__ __forceinline__ int change_level(const Round& round, Mark& mark, int level) {
    const int before = mark.level;
    level = min(level, before + LONGEST_RISE);
    for (int new_level = mark.highest + 1; new_level <= level; ++new_level) {
        atomicAdd(round.reached + new_level - 1, 1ull << ((new_level - before + mark.boost) & 63));
    }
    mark.highest = level > 0 ? max((int)mark.highest, level) : 0;
    mark.level = min(level, before);
    return level < mark.birth ? DROPPED : max(level - before, 0);
}

// Draws 32 random bits that the segment with this trajectory number has not used.
__device__ __forceinline__ u32 draw_spare_word(const Keys& keys, u64 trajectory) {
    return philox(keys, stream_of(keys, trajectory, 0, FOR_STARTING), 0).w0;
}

// Updates a walker's mark after a segment. `generation` counts from 1, and `population` is its replica's size.
__device__ __forceinline__ Outcome apply_rule(
    const Round& round, Mark& mark, u64 trajectory, u32 switches, int level, u32 generation, u32 population) {
    const Rule& rule = round.rule;
    const bool is_trunk = mark.birth == 0, was_settled = mark.state == rule.state && mark.age >= rule.settling_legs;
    Outcome outcome = {power_of_two(mark.boost - mark.level)};
    outcome.ends_settled_dwell = was_settled && switches != 0;
    outcome.is_restart_state = was_settled && switches == 0 && is_trunk && generation == rule.legs;
    mark.age = switches == 0 ? min(mark.age + 1, OLD) : 0;
    mark.state ^= switches & 1;

    if (mark.state == rule.state) {
        outcome.fate = change_level(round, mark, level);
        outcome.rests = generation >= rule.legs && is_trunk && mark.level + outcome.fate == 0;
    } else if (mark.age >= rule.arriving_legs) {
        outcome.arrives = true;
        mark = {0, mark.birth, 0, mark.boost, (unsigned char)rule.state, OLD};
    }
    if (outcome.rests || (outcome.arrives && !is_trunk)) outcome.fate = DROPPED;
    if (population > rule.crowd && !is_trunk) {
        mark.boost += 1;
        if (!(draw_spare_word(round.keys, trajectory) & 1)) outcome.fate = DROPPED;
    }
    return outcome;
}

__device__ __forceinline__ u32 count_copies(int fate) { return (1u << (fate + 1)) >> 1; }

// Returns the mark of a walker's copy. Copy 0 is the walker itself, and each level doubles the copies.
__device__ __forceinline__ Mark derive_mark(Mark mark, int fate, u32 copy) {
    if (copy != 0) mark.birth = mark.level + 64 - __clzll(copy);
    mark.level += fate;
    return mark;
}
