// The single-precision choice of a reaction, by binary search in a tree of pairwise sums.
// gpuswitch/sampler/direct/choice.py generates the same search for the CPU, and derives its error bound.
#pragma once
#include "layout.cuh"

__host__ __device__ constexpr u32 ceil_log2(u32 n) { return n <= 1 ? 0 : 1 + ceil_log2((n + 1) / 2); }

// Sums the first N of SIZE terms pairwise. SIZE is a power of two. A node with no right child equals its left child.
template <u32 N, u32 SIZE = 1u << ceil_log2(N)>
__device__ __forceinline__ float sum_pairwise(const float* terms) {
    if constexpr (SIZE == 1) return terms[0];
    else if constexpr (N <= SIZE / 2) return sum_pairwise<N, SIZE / 2>(terms);
    else return __fadd_rn(sum_pairwise<SIZE / 2>(terms), sum_pairwise<N - SIZE / 2, SIZE / 2>(terms + SIZE / 2));
}

// The inner nodes in order: left_sums[k] is the left child of the node whose right child begins with term k.
template <u32 N, u32 SIZE = 1u << ceil_log2(N)>
__device__ __forceinline__ float build_tree(const float* terms, float* left_sums) {
    constexpr u32 HALF = SIZE / 2;
    if constexpr (SIZE == 1) return terms[0];
    else if constexpr (N <= HALF) return left_sums[HALF] = build_tree<N, HALF>(terms, left_sums);
    else return __fadd_rn(left_sums[HALF] = build_tree<HALF, HALF>(terms, left_sums),
                          build_tree<N - HALF, HALF>(terms + HALF, left_sums + HALF));
}

// The state of a search. Its result is valid only if min_distance exceeds the rounding error of the sums.
struct TreeSearch {
    u32 index;           // of the current node within its level
    float target;        // relative to the start of that node
    float min_distance;  // from the target to any boundary so far

    __device__ __forceinline__ static TreeSearch start(float total, u32 word) {
        return {0, __fmul_rn(__fmul_rn(__int2float_rn(word >> 8), 0x1p-24f), total), total};
    }

    // Moves to the left or the right child. Returns true for the right one.
    __device__ __forceinline__ bool visit(float left_sum) {
        const float gap = __fsub_rn(left_sum, target);
        const bool is_right = gap < 0;
        index = __funnelshift_lc(__float_as_uint(gap), index, 1);  // appends the sign bit
        target = is_right ? -gap : target;
        min_distance = fminf(fabsf(gap), min_distance);
        return is_right;
    }

    // Descends to one of N terms. Each level selects the nodes of one subtree, so that all stay in registers.
    template <u32 N, u32 SIZE = 1u << ceil_log2(N)>
    __device__ __forceinline__ void descend(float* left_sums) {
        if constexpr (SIZE > 1) {
            constexpr u32 HALF = SIZE / 2;
            const bool is_right = visit(left_sums[HALF]);
#pragma unroll
            for (u32 k = 1; k < HALF; ++k) {
                const u32 first_term = HALF + (k & (k - 1));  // of node HALF + k
                if (first_term < N) left_sums[k] = is_right ? left_sums[HALF + k] : left_sums[k];
            }
            descend<(N < HALF ? N : HALF), HALF>(left_sums);
        }
    }

    // Each sum and difference, and the target's missing bits, err by at most 2^-24 of the total.
    __device__ __forceinline__ bool is_uncertain(float total, u32 depth) const {
        return min_distance <= __fmul_rn(total, (3 * depth + 4) * 0x1p-24f);
    }
};
