// The random number generator of all kernels: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).
// gpuswitch/sampler/cpu/philox.py is its counterpart on the CPU.
//
// Philox turns four counter words into a block of four random words, with the seed as its key. The counter is
// (trajectory low, block low, trajectory high, block high and purpose), so along a trajectory only word 1 changes. All
// the work that does not depend on it, four of the twenty multiplications, is done once in open_stream. In names such
// as second1, the word is the round, and the digit says whether the multiplier is PHILOX_M0 or PHILOX_M1.
#pragma once
#include "layout.cuh"

constexpr u32 PHILOX_M0 = 0xD2511F53u, PHILOX_M1 = 0xCD9E8D57u;

// The top two bits of counter word 3 say what a block is for.
constexpr u32 FOR_EVENTS = 0u << 30, FOR_REFINING = 1u << 30, FOR_STARTING = 2u << 30, FOR_CHOOSING = 3u << 30;

// The key of each round. As a kernel argument it lives in constant memory and costs no registers.
struct Keys {
    u32 round[10][2];
};

// One block. w0 and w1 are the first event's words for its wait and its choice, and w2 and w3 are the second's.
struct Words {
    u32 w0, w1, w2, w3;
};

// The part of the first three rounds that is the same for all the blocks of a trajectory.
struct Stream {
    u32 s0, s1, s2, s3, s4;
};

__device__ __forceinline__ u32 high(u64 product) { return (u32)(product >> 32); }

// Computes the stream for counter words 0, 2 and 3.
__device__ __forceinline__ Stream open_stream(const Keys& keys, u32 c0, u32 c2, u32 c3) {
    const u64 first0 = (u64)PHILOX_M0 * c0, first1 = (u64)PHILOX_M1 * c2;
    const u64 second1 = (u64)PHILOX_M1 * (high(first0) ^ c3 ^ keys.round[0][1]);
    const u64 third0 = (u64)PHILOX_M0 * (high(second1) ^ (u32)first1 ^ keys.round[1][0]);
    return {high(first1) ^ keys.round[0][0], (u32)first0 ^ keys.round[1][1], (u32)second1 ^ keys.round[2][0],
            high(third0) ^ keys.round[2][1], (u32)third0};
}

// Computes a stream's block for counter word 1.
__device__ __forceinline__ Words philox(const Keys& keys, const Stream& stream, u32 c1) {
    const u64 second0 = (u64)PHILOX_M0 * (stream.s0 ^ c1);
    const u64 third1 = (u64)PHILOX_M1 * (high(second0) ^ stream.s1);
    Words c = {high(third1) ^ stream.s2, (u32)third1, (u32)second0 ^ stream.s3, stream.s4};
#pragma unroll
    for (int round = 3; round < 10; ++round) {
        const u64 product0 = (u64)PHILOX_M0 * c.w0, product1 = (u64)PHILOX_M1 * c.w2;
        c = {high(product1) ^ c.w1 ^ keys.round[round][0], (u32)product1,
             high(product0) ^ c.w3 ^ keys.round[round][1], (u32)product0};
    }
    return c;
}

// Computes a trajectory's stream for one of the purposes above.
__device__ __forceinline__ Stream stream_of(const Keys& keys, u64 trajectory, u32 block_high, u32 purpose) {
    return open_stream(keys, (u32)trajectory, high(trajectory), block_high | purpose);
}
