// Packs columns into the tiles that the kernels read, as `tiled` in layout.py does.
#pragma once
#include <algorithm>

#include "simd.h"

struct TilesCall {
    const char* const* columns;  // of doubles
    const int64_t* strides;      // in bytes
    float* tiles;
    int64_t column_count, count;
};

namespace {

inline void pack_tiles(const TilesCall& call) {
    float* out = call.tiles;
    for (int64_t first = 0; first < call.count; first += TILE) {
        const int64_t filled = std::min<int64_t>(TILE, call.count - first);
        for (int64_t column = 0; column < call.column_count; ++column, out += TILE) {
            const char* from = call.columns[column] + first * call.strides[column];
            for (int64_t i = 0; i < filled; ++i) {
                double value;
                std::memcpy(&value, from + i * call.strides[column], sizeof value);
                out[i] = value;
            }
            std::fill(out + filled, out + TILE, column ? out[filled - 1] : 0.f);
        }
    }
}

}  // namespace
