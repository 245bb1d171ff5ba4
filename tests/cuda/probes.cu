// Kernels that show single functions of the shipped source to the tests. They are appended to it.

extern "C" __global__ void probe_philox(const Keys keys, const u32* counter, u32* words) {
    const Words w = philox(keys, open_stream(keys, counter[0], counter[2], counter[3]), counter[1]);
    words[0] = w.w0, words[1] = w.w1, words[2] = w.w2, words[3] = w.w3;
}

extern "C" __global__ void probe_wait(const u32* words, const u32* extras, float* waits, u32 count) {
    for (u32 i = threadIdx.x; i < count; i += blockDim.x) {
        waits[i] = is_extreme(words[i]) ? refined_wait(words[i], extras[i]) : common_wait(words[i]);
    }
}
