// Sharing numbered tasks among threads. The threads live for one call, so a forked process inherits none.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <functional>
#include <future>
#include <system_error>
#include <vector>

#include "matrix.hpp"

namespace torchrelay {

class Team {
 public:
  // `check` runs now and then on the calling thread, and throws to give up the work.
  Team(Index threads, Index tasks, std::function<void()> check)
      : threads_(threads), tasks_(tasks), check_(std::move(check)) {}

  Index tasks() const { return tasks_; }
  // Take the next `count` tasks and return the first, which may lie past the end.
  Index take(Index count) { return next_.fetch_add(count, std::memory_order_relaxed); }

  // Call `work(go_on)` on each thread, with no more threads than there are `lanes` of tasks. The work asks `go_on()`
  // often, and returns if that is false.
  template <class Work>
  void run(Index lanes, Work work) {
    std::vector<std::future<void>> others;
    const auto other = [&] { flushed([&] { work([&] { return !abandoned_; }); }); };
    try {
      try {
        for (Index i = 1; i < std::min(threads_, (tasks_ + lanes - 1) / lanes); ++i)
          others.push_back(std::async(std::launch::async, other));
      } catch (const std::system_error&) {
        // The system grants no more threads; those that run share all the tasks.
      }
      flushed([&] { work([&] { return check_if_due(), true; }); });
      for (auto& done : others) {
        while (done.wait_for(kPatience) != std::future_status::ready) check_();
        done.get();
      }
    } catch (...) {
      abandoned_ = true;
      throw;
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPatience{100};

  static void flushed(const std::function<void()>& work) {
    [[maybe_unused]] const FlushSubnormals flush;
    work();
  }

  void check_if_due() {
    if (Clock::now() - checked_ < kPatience) return;
    check_();
    checked_ = Clock::now();
  }

  const Index threads_, tasks_;
  const std::function<void()> check_;
  std::atomic<Index> next_{0};
  std::atomic<bool> abandoned_{false};
  Clock::time_point checked_ = Clock::now();
};

using GoOn = std::function<bool()>;

// Work through the tasks a vector at a time, for work that takes as long in every lane.
template <class Worker>
void in_vectors(Team& team, Worker& worker, int lanes, const GoOn& go_on) {
  for (Index first; go_on() && (first = team.take(lanes)) < team.tasks();) {
    const int count = static_cast<int>(std::min<Index>(lanes, team.tasks() - first));
    for (int lane = 0; lane < count; ++lane) worker.load(lane, first + lane);
    worker.compute();
    for (int lane = 0; lane < count; ++lane) worker.store(lane, first + lane);
  }
}

}  // namespace torchrelay
