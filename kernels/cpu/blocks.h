// Runs a pass over the sources on several threads. The blocks, and the order in which their float64 sums are
// added, depend on the number of sources alone, so the thread count never changes a result.
#pragma once
#include <algorithm>
#include <atomic>
#include <memory>
#include <system_error>
#include <thread>
#include <vector>

#include "simd.h"

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

namespace {

constexpr int64_t TILES_PER_FLUSH = 32;  // float32 partial sums cover no more tiles than this
constexpr int64_t MAX_BLOCKS = 48;

// Tails underflow all the time, and denormal arithmetic is many times slower.
struct FlushDenormals {
#if defined(__SSE__)
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// A Pass has size(call), add(tile, lane, sums) and flush(sums).
template <class Pass, class Call>
void run_blocks(const Call& call) {
    const int64_t chunks = (call.tiles + TILES_PER_FLUSH - 1) / TILES_PER_FLUSH;
    const int64_t blocks = std::min(chunks, MAX_BLOCKS), size = Pass::size(call);
    const std::unique_ptr<double[]> sums(new double[blocks * size]);  // each block is cleared by its own thread
    std::atomic<int64_t> next{0};

    auto work = [&] {
        [[maybe_unused]] FlushDenormals guard;
        Pass pass(call);
        for (int64_t block; (block = next++) < blocks;) {
            double* own = sums.get() + block * size;
            std::fill(own, own + size, 0.0);
            for (int64_t chunk = block; chunk < chunks; chunk += blocks) {
                const int64_t stop = std::min((chunk + 1) * TILES_PER_FLUSH, call.tiles);
                for (int64_t tile = chunk * TILES_PER_FLUSH; tile < stop; ++tile)
                    for (int lane = 0; lane < TILE; lane += LANES) pass.add(tile, lane, own);
                pass.flush(own);
            }
        }
    };
    std::vector<std::thread> helpers;
    try {
        for (int64_t i = 1; i < std::min(call.threads, blocks); ++i) helpers.emplace_back(work);
    } catch (const std::system_error&) {  // a process limit: the threads that did start share the work
    }
    work();
    for (auto& helper : helpers) helper.join();

    std::fill(call.sums, call.sums + size, 0.0);
    for (int64_t block = 0; block < blocks; ++block)
        for (int64_t i = 0; i < size; ++i) call.sums[i] += sums[block * size + i];
}

// Moves per-lane partial sums [start, stop) into the block's float64 sums.
inline void drain(vec* partial, double* sums, int64_t start, int64_t stop) {
    for (int64_t i = start; i < stop; ++i) {
        sums[i] += sum_lanes(partial[i]);
        partial[i] = vec{};
    }
}

}  // namespace
