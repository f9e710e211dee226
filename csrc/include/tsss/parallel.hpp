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

/// Runs body(task, worker) for each task in [0, tasks), with worker in [0, threads).
/// The first exception is rethrown in the caller.
template <class Body>
void parallel_tasks(Size tasks, int threads, const Body& body) {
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

/// Runs body(begin, end, worker) over [0, n) in pieces of `grain`.
template <class Body>
void parallel_ranges(Size n, Size grain, int threads, const Body& body) {
  parallel_tasks((n + grain - 1) / grain, threads, [&](Size task, int worker) {
    body(task * grain, std::min(n, (task + 1) * grain), worker);
  });
}

}  // namespace tsss
