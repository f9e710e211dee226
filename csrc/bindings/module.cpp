// The extension module, its choice of SIMD level, and the thread limit that threadpoolctl sets.
#include "common.hpp"

namespace tsss {
namespace baseline {
extern const Kernels table;
}
namespace avx2 {
extern const Kernels table;
}
namespace avx512 {
extern const Kernels table;
}
}  // namespace tsss

namespace {

std::atomic<const tsss::Kernels*> chosen{&tsss::baseline::table};
std::atomic<int> thread_limit{0};

std::vector<const tsss::Kernels*> supported() {
  std::vector<const tsss::Kernels*> levels{&tsss::baseline::table};
#ifdef TSSS_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    levels.push_back(&tsss::avx2::table);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    levels.push_back(&tsss::avx512::table);
#endif
  return levels;
}

}  // namespace

const tsss::Kernels& tsss::bindings::kernels() { return *chosen; }

// threadpoolctl knows this library by the symbol. Zero means no limit.
extern "C" PYBIND11_EXPORT int tsss_thread_limit() { return thread_limit; }

PYBIND11_MODULE(_core, m) {
  using namespace tsss::bindings;
  // TSSS_SIMD caps the level: a name that this machine lacks is above all that it has.
  const char* cap = std::getenv("TSSS_SIMD");
  for (const auto* level : supported()) {
    chosen = level;
    if (cap && std::string(cap) == level->name) break;
  }
  tsss::routines::prepare_quadrature();  // Now, so that no fork finds another thread making the
                                         // rules.
  m.attr("compiler") = __VERSION__;
  m.attr("version") = TSSS_VERSION;
  m.def("simd_level", [] { return kernels().name; });
  m.def("simd_levels", [] {
    std::vector<std::string> names;
    for (const auto* level : supported()) names.emplace_back(level->name);
    return names;
  });
  m.def("set_simd_level", [](const std::string& name) {
    for (const auto* level : supported())
      if (name == level->name) return void(chosen = level);
    throw std::invalid_argument("this machine has no SIMD level '" + name + "'");
  });
  m.def("thread_limit", tsss_thread_limit);
  m.def("set_thread_limit", [](int limit) { thread_limit = limit; });
  bind_mesh(m);
  bind_domain(m);
  bind_neighbours(m);
  bind_splines(m);
  bind_solver(m);
}
