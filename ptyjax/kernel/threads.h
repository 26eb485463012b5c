// A loop on XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace ptyjax {

// Calls `task(n)` for each n below `count`. The caller works too, and waits only for tasks that have begun, so the loop
// ends even if the pool is busy. Throws `std::bad_alloc` if a task did.
template <class Task>
void in_parallel(xla::ffi::ThreadPool& pool, int count, const Task& task) {
  struct Progress {
    std::atomic<int> begun{0}, ended{0};
    std::atomic<bool> failed{false};
  };
  const auto progress = std::make_shared<Progress>();  // A helper that comes late outlives this call.
  const auto work = [progress, count, &task] {
    for (int n; (n = progress->begun++) < count; ++progress->ended) {
      try {
        task(n);
      } catch (const std::exception&) {
        progress->failed = true;
      }
    }
  };
  for (int64_t n = 1; n < std::min<int64_t>(pool.num_threads(), count); ++n) pool.Schedule([work] { work(); });
  work();
  while (progress->ended < count) std::this_thread::yield();
  if (progress->failed) throw std::bad_alloc();
}

}  // namespace ptyjax
