// Compiled once per SIMD level, with TSSS_LEVEL set to its name.
#include "tsss/kernels/conditionals.hpp"
#include "tsss/kernels/derivatives.hpp"
#include "tsss/kernels/evaluate.hpp"
#include "tsss/kernels/frontal.hpp"
#include "tsss/kernels/moments.hpp"
#include "tsss/kernels/selected_inverse.hpp"
#include "tsss/kernels/terms.hpp"

#define TSSS_QUOTE(name) #name
#define TSSS_NAME(name) TSSS_QUOTE(name)

namespace tsss::TSSS_LEVEL {

extern const Kernels table = {TSSS_NAME(TSSS_LEVEL),
                              unit_vectors,
                              locate,
                              evaluate,
                              accumulate,
                              accumulate_terms,
                              krige,
                              energy_blocks,
                              integrals,
                              multiply,
                              factorise,
                              solve,
                              invert,
                              merge_front,
                              substitute,
                              invert_front};

}  // namespace tsss::TSSS_LEVEL
