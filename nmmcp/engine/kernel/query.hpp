// The kernel's queries, outcomes and deadlines. engine/query.py documents each field.
#pragma once

#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include "filter.hpp"

namespace nmmcp {

constexpr int MAX_DIMENSIONS = 32;
// The limit of a metric without a bound. A missing (infinite) weight still exceeds it.
constexpr double UNBOUNDED = std::numeric_limits<double>::max();

enum Algorithm { EXACT, NM_MCP, NM_MCP2 };
enum Stage { PRIMARY, CHECK, SEARCH };
enum SearchEnd { PROVED, OUT_OF_TIME, OUT_OF_MEMORY, GAVE_UP };

using Costs = std::array<double, MAX_DIMENSIONS>;
using Links = std::vector<int>;
using LegSet = uint64_t;  // A bit for each leg between waypoints.

struct Query {
    int src = 0, dst = 0;
    int dimension_count = 0, objective_count = 0;
    std::array<int, MAX_DIMENSIONS> metrics;
    Costs limits;
    Algorithm algorithm = EXACT;
    Filter filter;
    std::vector<int> via, banned_links, banned_nodes;
};

struct Outcome {
    SearchEnd end;
    Stage stage;
    std::vector<Links> paths;
};

// A per-thread callback that runs whenever a search checks its Deadline, and may stop the search.
class SearchMonitor {
public:
    // Installs a monitor on the current thread for the lifetime of this object.
    struct Scope {
        explicit Scope(SearchMonitor *monitor) { current = monitor; }
        ~Scope() { current = nullptr; }
    };

    static inline thread_local SearchMonitor *current = nullptr;

    virtual bool should_stop(std::chrono::steady_clock::time_point now) = 0;

protected:
    ~SearchMonitor() = default;
};

// Expires at a given time, or when another thread sets the stop flag.
class Deadline {
public:
    Deadline(double seconds, const char *stop_flag)
        : expiry_(Clock::now() + std::chrono::duration<double>(seconds)), stop_flag_(stop_flag) {}

    // If false, a search that needs a new shortest-path tree times out immediately.
    bool allows_new_trees = true;

    bool is_cancelled() const { return stop_flag_ && __atomic_load_n(stop_flag_, __ATOMIC_RELAXED); }

    bool has_expired() const {
        if (is_cancelled()) return true;
        const Clock::time_point now = Clock::now();
        return now >= expiry_ || (SearchMonitor::current && SearchMonitor::current->should_stop(now));
    }

    // Returns a deadline that expires after `seconds` or with this one, whichever is earlier.
    Deadline limit_to(double seconds) const {
        Deadline limited(seconds, stop_flag_);
        if (expiry_ < limited.expiry_) limited.expiry_ = expiry_;
        return limited;
    }

    // Adds `steps` to a work counter, and reads the clock only every few tens of microseconds of work.
    bool has_expired_after(size_t steps) {
        if ((steps_ += steps) < 8192) return false;
        steps_ = 0;
        return has_expired();
    }

private:
    using Clock = std::chrono::steady_clock;
    std::chrono::time_point<Clock, std::chrono::duration<double, std::nano>> expiry_;
    const char *stop_flag_;
    size_t steps_ = 0;
};

}  // namespace nmmcp
