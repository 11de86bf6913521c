// The labels (partial paths) of one search, with the non-dominated labels of each state: a node on a leg.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "stamped_map.hpp"
#include "query.hpp"

namespace nmmcp {

struct Label {
    uint64_t visited;  // A bit for each of the search's critical nodes.
    double length;
    int parent, link, node;
    uint8_t leg;
    bool is_closed;  // Already expanded, or dominated by a later label.
};

class Labels {
public:
    // The memory of a label here and in the heap, including the vectors' unused capacity.
    static size_t get_bytes_per_label(int dimension_count) {
        return 3 * (sizeof(Label) + 24 + 16 * dimension_count) / 2;
    }

    void reset(size_t state_count, int dimension_count) {
        dimension_count_ = dimension_count;
        labels_.clear();
        costs_.clear();
        bucket_by_state_.reset(state_count);
        used_bucket_count_ = 0;
    }

    size_t size() const { return labels_.size(); }
    Label &operator[](int label_id) { return labels_[label_id]; }
    const double *costs(int label_id) const { return &costs_[size_t(label_id) * dimension_count_]; }

    // Adds the label and returns its ID, or returns NONE if a label of its state dominates it. Closes the labels
    // that it dominates.
    int add_unless_dominated(size_t state, const Label &label, const double *costs, size_t &work) {
        std::vector<double> &rows = get_bucket(state);
        const size_t width = dimension_count_ + 1;
        work += rows.size() / width;
        for (size_t offset = 0; (offset = find_comparable_row(rows, offset, costs)) < rows.size();) {
            const double *row = &rows[offset];
            bool is_better = false, is_worse = false;
            for (int i = 0; i < dimension_count_; ++i) {
                is_better |= costs[i] < row[i];
                is_worse |= costs[i] > row[i];
            }
            Label &existing = labels_[int(row[dimension_count_])];
            if (!is_better && !(existing.visited & ~label.visited)) return NONE;
            if (!is_worse && !(label.visited & ~existing.visited)) {
                existing.is_closed = true;
                std::copy_backward(rows.end() - width, rows.end(), rows.begin() + offset + width);
                rows.resize(rows.size() - width);
            } else {
                offset += width;
            }
        }
        return append(rows, label, costs);
    }

    // The paper's relaxation: keeps only the shortest label of each state.
    int add_if_shorter(size_t state, const Label &label, const double *costs) {
        std::vector<double> &rows = get_bucket(state);
        if (!rows.empty()) {
            Label &existing = labels_[int(rows.back())];
            if (existing.is_closed || existing.length <= label.length) return NONE;
            existing.is_closed = true;
            rows.clear();
        }
        return append(rows, label, costs);
    }

    Links trace_path(const Label &last) const {
        Links path;
        for (const Label *label = &last; label->parent != NONE; label = &labels_[label->parent])
            path.push_back(label->link);
        std::reverse(path.begin(), path.end());
        return path;
    }

private:
    // The offset of the first row from `offset` that is no better, or no worse, than `costs` in every dimension. A
    // hard search spends most of its time here, skipping incomparable rows.
    size_t find_comparable_row(const std::vector<double> &rows, size_t offset, const double *costs) const {
        switch (dimension_count_) {
        case 2: return scan<2>(rows, offset, costs);
        case 3: return scan<3>(rows, offset, costs);
        default: return scan<0>(rows, offset, costs);
        }
    }

    template <int KnownDimensions>
    size_t scan(const std::vector<double> &rows, size_t offset, const double *costs) const {
        const int dimension_count = KnownDimensions ? KnownDimensions : dimension_count_;
        for (; offset < rows.size(); offset += dimension_count + 1) {
            double max_difference = rows[offset] - costs[0], min_difference = max_difference;
            for (int i = 1; i < dimension_count; ++i) {
                max_difference = std::max(max_difference, rows[offset + i] - costs[i]);
                min_difference = std::min(min_difference, rows[offset + i] - costs[i]);
            }
            if (std::min(max_difference, -min_difference) <= 0) break;
        }
        return offset;
    }

    // One row per live label: its costs, then its ID. The rows are contiguous, for fast dominance tests.
    std::vector<double> &get_bucket(size_t state) {
        if (!bucket_by_state_.contains(state)) {
            if (used_bucket_count_ == buckets_.size()) buckets_.emplace_back();
            buckets_[used_bucket_count_].clear();
            bucket_by_state_.set(state, int(used_bucket_count_++));
        }
        return buckets_[bucket_by_state_.get(state)];
    }

    int append(std::vector<double> &rows, const Label &label, const double *costs) {
        const int label_id = int(labels_.size());
        labels_.push_back(label);
        for (int i = 0; i < dimension_count_; ++i) {
            costs_.push_back(costs[i]);
            rows.push_back(costs[i]);
        }
        rows.push_back(label_id);
        return label_id;
    }

    int dimension_count_ = 0;
    std::vector<Label> labels_;
    std::vector<double> costs_;
    StampedMap bucket_by_state_;
    std::vector<std::vector<double>> buckets_;
    size_t used_bucket_count_ = 0;
};

}  // namespace nmmcp
