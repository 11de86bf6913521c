// The feasible paths found so far, none of which dominates another in the objectives.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "query.hpp"

namespace nmmcp {

class ParetoFront {
public:
    explicit ParetoFront(int objective_count) : objective_count_(objective_count) {}

    size_t size() const { return paths_.size(); }
    const Links &path(size_t i) const { return paths_[i]; }

    // Moves the paths out, in lexicographic order of their costs.
    std::vector<Links> take_paths() {
        if (size() < 2) return std::move(paths_);
        std::vector<size_t> order(size());
        std::iota(order.begin(), order.end(), 0);
        std::sort(order.begin(), order.end(), [&](size_t a, size_t b) {
            return std::lexicographical_compare(point(a), point(a + 1), point(b), point(b + 1));
        });
        std::vector<Links> sorted;
        sorted.reserve(size());
        for (size_t i : order) sorted.push_back(std::move(paths_[i]));
        return sorted;
    }

    bool dominates(const double *costs) const {
        for (size_t i = size(); i-- > 0;)
            if (is_no_worse(point(i), costs)) return true;
        return false;
    }

    // The greatest first objective that a non-dominated path can have, if its other objectives are at least
    // `lower_bounds`.
    double get_upper_bound(const double *lower_bounds) const {
        double upper_bound = UNBOUNDED;
        for (size_t i = 0; i < size() && objective_count_ > 0; ++i)
            if (is_no_worse(point(i), lower_bounds, 1)) upper_bound = std::min(upper_bound, point(i)[0] / ROUNDING);
        return upper_bound;
    }

    void add(const double *costs, Links path) {
        if (!dominates(costs)) replace_from(0, costs, std::move(path));
    }

    // For a path that is not dominated, when paths arrive in order of the first objective.
    void add_in_order(const double *costs, Links path) {
        size_t first = size();
        while (first > 0 && costs[0] <= point(first - 1)[0] * ROUNDING) --first;
        replace_from(first, costs, std::move(path));
    }

    // Takes time proportional to the product of the two sizes.
    void merge(ParetoFront other) {
        std::swap(*this, other);
        for (size_t i = 0; i < other.size(); ++i) add(other.point(i), std::move(other.paths_[i]));
    }

private:
    const double *point(size_t i) const { return points_.data() + i * objective_count_; }

    bool is_no_worse(const double *left, const double *right, int first = 0) const {
        for (int i = first; i < objective_count_; ++i)
            if (left[i] > right[i] * ROUNDING) return false;
        return true;
    }

    void replace_from(size_t first, const double *costs, Links path) {
        for (size_t i = size(); i-- > first;) {
            if (!is_no_worse(costs, point(i))) continue;
            paths_.erase(paths_.begin() + i);
            const auto start = points_.begin() + i * objective_count_;
            points_.erase(start, start + objective_count_);
        }
        paths_.push_back(std::move(path));
        points_.insert(points_.end(), costs, costs + objective_count_);
    }

    int objective_count_;
    std::vector<double> points_;
    std::vector<Links> paths_;
};

}  // namespace nmmcp
