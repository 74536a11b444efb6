// Runs a pass over the sources on several threads. The blocks, and the order in which their float64 sums are
// added, depend on the number of sources alone, so the thread count never changes a result.
#pragma once
#include <algorithm>
#include <array>
#include <atomic>
#include <mutex>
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
constexpr int64_t RUN = 64;

// Tails underflow all the time, and denormal arithmetic is many times slower.
struct FlushDenormals {
#if defined(__SSE__)
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// A vector that a later call takes up as this one left it. New memory would cost a fault for each page.
template <class T>
struct Scratch : std::vector<T> {
    static inline std::mutex lock;
    static inline std::vector<std::vector<T>> spare;

    explicit Scratch(size_t least = 0) {
        {
            const std::lock_guard<std::mutex> guard(lock);
            if (!spare.empty()) this->swap(spare.back()), spare.pop_back();
        }
        reach(least);
    }
    Scratch(const Scratch&) = delete;
    ~Scratch() {
        const std::lock_guard<std::mutex> guard(lock);
        spare.push_back(std::move(*this));
    }
    void reach(size_t least) {
        if (this->size() < least) this->resize(least);
    }
};

// Of a block's sums, a run that is not all zero. Its sources are alike, so they leave most runs untouched.
struct Run {
    int64_t start;
    std::array<double, RUN> sums;
};

// Moves the runs out of `sums`, which leaves it zero.
inline std::vector<Run> take_runs(double* sums, int64_t size) {
    std::vector<Run> runs;
    for (int64_t start = 0; start < size; start += RUN) {
        int touched = 0;
        for (int i = 0; i < RUN; ++i) touched += sums[start + i] != 0;
        if (!touched) continue;
        runs.push_back({start, {}});
        std::swap_ranges(sums + start, sums + start + RUN, runs.back().sums.begin());
    }
    return runs;
}

// A Pass has size(call), add(tile, lane, sums) and flush(sums).
template <class Pass, class Call>
void run_blocks(const Call& call) {
    const int64_t chunks = (call.tiles + TILES_PER_FLUSH - 1) / TILES_PER_FLUSH;
    const int64_t blocks = std::min(chunks, MAX_BLOCKS), size = Pass::size(call);
    std::vector<std::vector<Run>> runs(blocks);
    std::atomic<int64_t> next{0};

    auto work = [&] {
        [[maybe_unused]] FlushDenormals guard;
        Pass pass(call);
        Scratch<double> sums(size + RUN);
        for (int64_t block; (block = next++) < blocks;) {
            for (int64_t chunk = block; chunk < chunks; chunk += blocks) {
                const int64_t stop = std::min((chunk + 1) * TILES_PER_FLUSH, call.tiles);
                for (int64_t tile = chunk * TILES_PER_FLUSH; tile < stop; ++tile)
                    for (int lane = 0; lane < TILE; lane += LANES) pass.add(tile, lane, sums.data());
                pass.flush(sums.data());
            }
            runs[block] = take_runs(sums.data(), size);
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
    for (const auto& block : runs)
        for (const Run& run : block)
            for (int64_t i = 0; i < std::min(RUN, size - run.start); ++i) call.sums[run.start + i] += run.sums[i];
}

// Moves per-lane partial sums [start, stop) into the block's float64 sums, and leaves them zero.
inline void drain(vec* partial, double* sums, int64_t start, int64_t stop) {
    for (int64_t i = start; i < stop; ++i) {
        sums[i] += quick_sum(partial[i]);
        partial[i] = vec{};
    }
}

}  // namespace
