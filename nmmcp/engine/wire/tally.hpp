// Counts the fast path's answers, for the daemon's metrics. Thread-safe.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <vector>

#include "answer.hpp"

namespace nmmcp::wire {

class Tally {
public:
    using Counter = std::atomic<uint64_t>;

    struct Counts {
        std::vector<Counter> buckets;
        Counter nanoseconds{};
        Counter answers[std::size(STATUSES)][std::size(STAGES)]{};
    };

    // `edges` has the buckets' upper bounds, ascending. The last bucket also counts all greater values.
    explicit Tally(std::vector<double> edges) : edges_(std::move(edges)) {
        for (Counts &counts : methods_) counts.buckets = std::vector<Counter>(edges_.size());
    }

    const Counts &get_counts(Method method) const { return methods_[method]; }

    void add_call(Method method, double seconds) {
        const size_t bucket = std::lower_bound(edges_.begin(), edges_.end() - 1, seconds) - edges_.begin();
        methods_[method].buckets[bucket].fetch_add(1, std::memory_order_relaxed);
        methods_[method].nanoseconds.fetch_add(uint64_t(seconds * 1e9), std::memory_order_relaxed);
    }

    void add_answer(Method method, const Answer &answer) {
        methods_[method].answers[answer.status][answer.stage].fetch_add(1, std::memory_order_relaxed);
    }

private:
    std::vector<double> edges_;
    Counts methods_[std::size(METHODS)];
};

}  // namespace nmmcp::wire
