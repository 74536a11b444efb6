// The C interface that library.py loads. It passes pointers only, so nothing links against Python or torch.
#pragma once
#include "cluster.h"
#include "detection.h"
#include "field.h"
#include "grids.h"
#include "parameters.h"
#include "stellar.h"
#include "template_sample.h"
#include "tiles.h"

#define MIEC_EXPORT extern "C" __attribute__((visibility("default")))

// Common feature counts get unrolled code; 0 selects the version that reads the count at run time.
#define MIEC_DISPATCH(Pass, call)                   \
    switch (call->features) {                       \
        case 2: return run_blocks<Pass<2>>(*call);  \
        case 3: return run_blocks<Pass<3>>(*call);  \
        case 4: return run_blocks<Pass<4>>(*call);  \
        case 5: return run_blocks<Pass<5>>(*call);  \
        case 6: return run_blocks<Pass<6>>(*call);  \
        default: return run_blocks<Pass<0>>(*call); \
    }

static void cluster_pass(const ClusterCall* call) { MIEC_DISPATCH(ClusterPass, call) }

MIEC_EXPORT void miec_cluster(const ClusterCall* call) { run_cluster(*call, cluster_pass); }
MIEC_EXPORT void miec_cluster_grids(const GridsCall* call) { sum_over_grids(*call, miec_cluster); }
MIEC_EXPORT void miec_field(const FieldCall* call) { MIEC_DISPATCH(FieldPass, call) }
MIEC_EXPORT void miec_field_walls(const WallsCall* call) { beyond_walls(*call); }
MIEC_EXPORT void miec_tiles(const TilesCall* call) { pack_tiles(*call); }
MIEC_EXPORT void miec_tables(const ParameterCall* call) { parameters::forward(*call); }
MIEC_EXPORT void miec_tables_back(const ParameterCall* call) { parameters::backward(*call); }

// Gaia's bands alone, and with those of 2MASS, get unrolled code.
#define MIEC_BY_BANDS(function, call) \
    (call->tables->bands == 3 ? function<3> : call->tables->bands == 6 ? function<6> : function<0>)(*call);

MIEC_EXPORT void miec_stellar_densities(const stellar::DensityCall* call) { MIEC_BY_BANDS(stellar::densities, call) }
MIEC_EXPORT void miec_stellar_sample(const stellar::SampleCall* call) { MIEC_BY_BANDS(stellar::sample, call) }
MIEC_EXPORT void miec_stellar_detection(const stellar::DetectionCall* call) { stellar::detection(*call); }
MIEC_EXPORT void miec_stellar_scan(const stellar::ScanCall* call) { stellar::scan(*call); }

// Independent multiply-adds and nothing else: the arithmetic peak that benchmarks compare the kernel with.
// Returns the number of floating-point operations done.
MIEC_EXPORT double miec_burn(int64_t rounds, float* sink) {
    constexpr int CHAINS = 12;
    vec chain[CHAINS], factor = splat(*sink), total = {};
    for (int j = 0; j < CHAINS; ++j) chain[j] = splat(j);
    for (int64_t i = 0; i < rounds; ++i) {
        UNROLL for (int j = 0; j < CHAINS; ++j) chain[j] = chain[j] * factor + factor;
    }
    for (int j = 0; j < CHAINS; ++j) total += chain[j];
    *sink = sum_lanes(total);
    return 2.0 * CHAINS * LANES * rounds;
}
