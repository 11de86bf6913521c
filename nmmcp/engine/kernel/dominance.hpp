// Sets of non-dominated points, with a fast test of whether some member weakly dominates a given point.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "graph.hpp"

namespace nmmcp {

// In general, a list.
template <int Width>
class DominanceSet {
public:
    void clear() { points_.clear(); }

    bool dominates(const double *point) const {
        for (size_t i = points_.size(); i-- > 0;)
            if (is_no_worse(points_[i].data(), point)) return true;
        return false;
    }

    // Returns false, and adds nothing, if a member dominates `point`.
    bool add(const double *point) {
        if (dominates(point)) return false;
        auto is_dominated = [&](const auto &existing) { return is_no_worse(point, existing.data()); };
        points_.erase(std::remove_if(points_.begin(), points_.end(), is_dominated), points_.end());
        std::copy_n(point, Width, points_.emplace_back().begin());
        return true;
    }

private:
    static bool is_no_worse(const double *left, const double *right) {
        for (int first = 0; first < Width;
             first += 4) {  // Compares four at once, since a branch on each would be unpredictable.
            bool is_worse = false;
            for (int i = first; i < std::min(first + 4, Width); ++i) is_worse |= left[i] > right[i];
            if (is_worse) return false;
        }
        return true;
    }

    std::vector<std::array<double, Width>> points_;
};

// In one dimension, only the minimum is needed.
template <>
class DominanceSet<1> {
public:
    void clear() { minimum_ = INF; }
    double minimum() const { return minimum_; }
    bool dominates(const double *point) const { return minimum_ <= *point; }

    bool add(const double *point) {
        const bool is_better = *point < minimum_;
        minimum_ = std::min(minimum_, *point);
        return is_better;
    }

private:
    double minimum_ = INF;
};

// In two dimensions, a staircase: x increases and y decreases.
template <>
class DominanceSet<2> {
public:
    void clear() { staircase_.clear(); }

    bool dominates(const double *point) const {
        if (staircase_.empty()) return false;
        const Point &left = staircase_[find_predecessor(point[0])];
        return (left.x <= point[0]) & (left.y <= point[1]);
    }

    bool add(const double *point) {
        const Point added{point[0], point[1]};
        auto first = staircase_.begin();
        if (!staircase_.empty()) {
            first += find_predecessor(added.x);
            if ((first->x <= added.x) & (first->y <= added.y)) return false;
            first += first->x < added.x;
        }
        const auto last = std::find_if(first, staircase_.end(), [&](Point existing) { return existing.y < added.y; });
        if (first == last) {
            staircase_.insert(first, added);
        } else {
            *first = added;
            staircase_.erase(first + 1, last);
        }
        return true;
    }

private:
    struct Point {
        double x, y;
    };

    // The index of the last point whose x is at most `x`, or 0 if there is none. Unlike std::upper_bound, this
    // compiles without a branch.
    size_t find_predecessor(double x) const {
        size_t index = 0;
        for (size_t remaining = staircase_.size(); remaining > 1; remaining -= remaining / 2)
            index += staircase_[index + remaining / 2].x <= x ? remaining / 2 : 0;
        return index;
    }

    std::vector<Point> staircase_;
};

}  // namespace nmmcp
