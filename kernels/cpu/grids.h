// The cluster's pass on several groups of sources at once, each of which sees only some of the colour nodes.
// A sampler calls this thousands of times, and the same work in numpy would take as long as the passes.
#pragma once
#include "cluster.h"

struct GridsCall {
    const ClusterCall* const* groups;  // each with room for its own tables and sums
    const int64_t* nodes;              // those of each group in turn
    const double* log_widths;          // of how many nodes each of them stands for
    const double* tables;              // on all of the nodes
    double* sums;                      // as a ClusterCall's, on all of the nodes
    int64_t group_count, node_count;
};

namespace {

inline void sum_over_grids(const GridsCall& call, void (*run)(const ClusterCall*)) {
    const int64_t n = call.groups[0]->features, weights = TableOffsets(*call.groups[0]).node_weights;
    const int64_t track = weights + call.node_count, value = track + call.node_count * n;
    const int64_t* nodes = call.nodes;
    const double* log_widths = call.log_widths;
    std::fill(call.sums, call.sums + value + 1, 0.0);
    for (int64_t index = 0; index < call.group_count; ++index) {
        const ClusterCall& group = *call.groups[index];
        const TableOffsets at(group);
        float* tables = const_cast<float*>(group.tables);
        std::copy(call.tables, call.tables + weights, tables);
        for (int64_t c = 0; c < group.nodes; ++c) {
            tables[weights + c] = call.tables[weights + nodes[c]] + log_widths[c];
            std::copy_n(call.tables + track + nodes[c] * n, n, tables + at.track + c * n);
        }
        run(&group);
        for (int64_t i = 0; i < weights; ++i) call.sums[i] += group.sums[i];
        for (int64_t c = 0; c < group.nodes; ++c) {
            call.sums[weights + nodes[c]] += group.sums[weights + c];
            for (int64_t i = 0; i < n; ++i) call.sums[track + nodes[c] * n + i] += group.sums[at.track + c * n + i];
        }
        call.sums[value] += group.sums[at.value];
        nodes += group.nodes, log_widths += group.nodes;
    }
}

}  // namespace
