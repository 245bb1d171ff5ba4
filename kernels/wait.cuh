// Turns random bits into an exponentially distributed wait, -log2(u). gpuswitch/sampler/cpu/wait.py is its counterpart
// on the CPU. Only correctly rounded operations are used, each written out, so that every CPU and GPU gives the same
// bits.
//
// With u = 2^-k (1 - x) and 0 < x <= 1/2, the wait is k - log2(1 - x). x is formed in integers, before any
// rounding, so that the shortest waits keep their relative accuracy.
#pragma once
#include "layout.cuh"

constexpr u32 EXTREME = 1u << 16;  // a word this close to either end is too coarse by itself
constexpr float TWO_TO_MINUS_32 = 2.3283064365386963e-10f;
constexpr float LEADING = 2.0086422f;  // the polynomial's first coefficient

// Computes k - log2(1 - x), by a minimax polynomial for -log2(1 - x) / x with a relative error of 2.5e-8.
__device__ __forceinline__ float wait_from_parts(float k, float x, float leading = LEADING) {
    float p = __fmaf_rn(leading, x, -2.2978904f);
    p = __fmaf_rn(p, x, 1.6854901f);
    p = __fmaf_rn(p, x, -0.23444866f);
    p = __fmaf_rn(p, x, 0.37355328f);
    p = __fmaf_rn(p, x, 0.35255587f);
    p = __fmaf_rn(p, x, 0.48125437f);
    p = __fmaf_rn(p, x, 0.72134304f);
    p = __fmaf_rn(p, x, 1.442695f);
    return __fmaf_rn(p, x, k);
}

// Says whether a word is within EXTREME of 0 or of 2^32. The sum wraps, so one comparison tests both ends.
__device__ __forceinline__ bool is_extreme(u32 word) { return word + EXTREME < 2 * EXTREME; }

// Counts the zero bits above the highest one that is set. __clz takes two instructions for this, since it must give 32
// for 0. Here 0 is extreme, so one is enough.
__device__ __forceinline__ int leading_zeros(u32 word) {
#ifdef __CUDA_ARCH__
    int count;
    asm("bfind.shiftamt.u32 %0, %1;" : "=r"(count) : "r"(word));
    return count;
#else
    return word ? __builtin_clz(word) : -1;
#endif
}

// Computes the wait for u = word / 2^32. The result means nothing for an extreme word.
__device__ __forceinline__ float common_wait(u32 word, float leading = LEADING) {
    const int k = leading_zeros(word);
    const int minus_x = (int)__funnelshift_lc(0u, word, (u32)k);  // word << k, defined for any k
    return wait_from_parts(__int2float_rn(k), __fmul_rn(__int2float_rn(minus_x), -TWO_TO_MINUS_32), leading);
}

// Computes the wait for u = (word, extra) / 2^64. The numerator is made odd, so that u is neither 0 nor 1.
__device__ __forceinline__ float refined_wait(u32 word, u32 extra) {
    const u64 bits = (u64)word << 32 | extra | 1u;
    const int k = __clzll((long long)bits);
    const u64 x = 0 - (bits << k);
    const float scaled = __fmaf_rn(__uint2float_rn((u32)x), TWO_TO_MINUS_32, __uint2float_rn((u32)(x >> 32)));
    return wait_from_parts(__int2float_rn(k), __fmul_rn(scaled, TWO_TO_MINUS_32));
}
