// The one threading primitive. No thread outlives a call, so forking is safe.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "vec3.hpp"

namespace tsss {

/// A borrowed function. Tasks are coarse, so an indirect call costs nothing, and the code that
/// starts threads is compiled once and not for every loop.
template <class... Arguments>
class Callback {
 public:
  template <class Body>
  Callback(const Body& body)
      : body_(&body), call_([](const void* erased, Arguments... arguments) {
          (*static_cast<const Body*>(erased))(arguments...);
        }) {}
  void operator()(Arguments... arguments) const { call_(body_, arguments...); }

 private:
  const void* body_;
  void (*call_)(const void*, Arguments...);
};

/// Runs body(task, worker) for each task in [0, tasks), with worker in [0, threads).
/// The first exception is rethrown in the caller.
[[gnu::noinline]] inline void parallel_tasks(Size tasks, int threads, Callback<Size, int> body) {
  const int workers = static_cast<int>(std::min<Size>(threads, tasks));
  if (workers <= 1) {
    for (Size task = 0; task < tasks; ++task) body(task, 0);
    return;
  }
  std::atomic<Size> next{0};
  std::exception_ptr error;
  std::mutex error_lock;
  const auto work = [&](int worker) {
    try {
      for (Size task; (task = next++) < tasks;) body(task, worker);
    } catch (...) {
      next = tasks;
      const std::lock_guard<std::mutex> guard(error_lock);
      if (!error) error = std::current_exception();
    }
  };
  std::vector<std::thread> pool;
  pool.reserve(workers);
  try {
    for (int worker = 1; worker < workers; ++worker) pool.emplace_back(work, worker);
  } catch (const std::system_error&) {
    // The system has no more threads to give: those that started share all the tasks.
  }
  work(0);
  for (auto& thread : pool) thread.join();
  if (error) std::rethrow_exception(error);
}

/// Runs body(begin, end, worker) over [0, n) in ranges of `grain`.
inline void parallel_ranges(Size n, Size grain, int threads, Callback<Size, Size, int> body) {
  parallel_tasks((n + grain - 1) / grain, threads, [&](Size task, int worker) {
    body(task * grain, std::min(n, (task + 1) * grain), worker);
  });
}

}  // namespace tsss
