// The priority queues: two of nodes, for shortest-path trees, and two of labels, for searches.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "graph.hpp"

namespace nmmcp {

// The queue of Dijkstra's algorithm, without a branch that depends on the distances.
// An entry is one word: a distance, with the node in place of its last few bits. Distances that
// differ only there may leave out of order; the node is then queued again when it improves.
class NodeQueue {
public:
    explicit NodeQueue(int node_count) : entries_(64, EMPTY) { reset(node_count); }

    void reset(int node_count) {
        std::fill_n(entries_.begin(), std::exchange(size_, 0), EMPTY);
        node_mask_ = ~uint64_t(0) >> __builtin_clzll(node_count | 1);
    }

    uint64_t make_entry(double distance, int node) const {
        uint64_t bits;
        std::memcpy(&bits, &distance, sizeof bits);  // Non-negative doubles sort as their bits do.
        return (bits & ~node_mask_) | node;
    }

    int node(uint64_t entry) const { return int(entry & node_mask_); }
    uint64_t top() const { return entries_[0]; }
    bool empty() const { return size_ == 0; }
    size_t size() const { return size_; }

    // A lower bound on every queued distance.
    double lower_bound() const {
        const uint64_t bits = top() & ~node_mask_;
        double distance;
        std::memcpy(&distance, &bits, sizeof distance);
        return distance;
    }

    void push(uint64_t entry) {
        if (size_ + 8 > entries_.size()) entries_.resize(2 * entries_.size(), EMPTY);
        sift_up(size_++, entry);
    }

    // A 4-ary heap with bottom-up deletion, since the last entry nearly always belongs at a leaf.
    uint64_t pop() {
        uint64_t *const entries = entries_.data();
        const uint64_t top = entries[0], last = std::exchange(entries[--size_], EMPTY);
        if (size_ == 0) return top;
        size_t hole = 0;
        for (size_t first = 1; first < size_; first = 4 * hole + 1) {
            const uint64_t *child = entries + first;
            const uint64_t left = std::min(child[0], child[1]), right = std::min(child[2], child[3]);
            const size_t left_index = child[1] < child[0], right_index = 2 + (child[3] < child[2]);
            entries[hole] = std::min(left, right);
            hole = first + (left_index ^ ((left_index ^ right_index) & -size_t(right < left)));
        }
        sift_up(hole, last);
        return top;
    }

private:
    static constexpr uint64_t EMPTY = UINT64_MAX;

    void sift_up(size_t hole, uint64_t entry) {
        uint64_t *const entries = entries_.data();
        for (; hole > 0 && entry < entries[(hole - 1) / 4]; hole = (hole - 1) / 4)
            entries[hole] = entries[(hole - 1) / 4];
        entries[hole] = entry;
    }

    std::vector<uint64_t> entries_;  // EMPTY past the end, so that every parent has four children.
    size_t size_ = 0;
    uint64_t node_mask_ = 0;
};

// The queue of Dial's algorithm: a circular array of distance buckets, which are emptied in order.
class BucketQueue {
public:
    struct Entry {
        double distance;
        int node, next;
    };

    // Every link weight must be at least one bucket wide, and less than the whole array.
    static bool supports(WeightRange weights) {
        return weights.minimum > 1e-100 && weights.minimum <= weights.maximum &&
               weights.maximum < 2000 * weights.minimum;
    }

    BucketQueue(WeightRange weights, int node_count) : buckets_per_unit_(1.01 / weights.minimum) {
        std::fill_n(bucket_heads_, BUCKET_COUNT, NONE);
        entries_.reserve(2 * size_t(node_count));
    }

    bool empty() const { return size_ == 0; }

    void push(double distance, int node) {
        const size_t bucket = size_t(int64_t(distance * buckets_per_unit_)) % BUCKET_COUNT;
        entries_.push_back({distance, node, std::exchange(bucket_heads_[bucket], int(entries_.size()))});
        occupied_[bucket / 64] |= uint64_t(1) << bucket % 64;
        ++size_;
    }

    // Removes any entry of the first non-empty bucket.
    Entry pop() {
        size_t word = current_bucket_ / 64;
        uint64_t bits = occupied_[word] & ~uint64_t(0) << current_bucket_ % 64;
        while (!bits) bits = occupied_[word = (word + 1) % (BUCKET_COUNT / 64)];
        current_bucket_ = 64 * word + __builtin_ctzll(bits);
        const Entry entry = entries_[bucket_heads_[current_bucket_]];
        bucket_heads_[current_bucket_] = entry.next;
        occupied_[word] ^= uint64_t(entry.next == NONE) << current_bucket_ % 64;
        --size_;
        return entry;
    }

private:
    static constexpr size_t BUCKET_COUNT = 2048;

    double buckets_per_unit_;
    std::vector<Entry> entries_;
    int bucket_heads_[BUCKET_COUNT];
    uint64_t occupied_[BUCKET_COUNT / 64] = {};  // A bit per bucket.
    size_t current_bucket_ = 0, size_ = 0;
};

// A radix heap, keyed by the bits of a label's `estimate[0]`, which must not be less than the last key popped. A
// label is in the bucket of the highest digit in which it differs from that key.
template <class Label>
class RadixQueue {
public:
    bool empty() const { return size_ == 0; }
    size_t size() const { return size_; }

    void clear() {
        for (; levels_; levels_ &= levels_ - 1) {
            const int level = __builtin_ctz(levels_);
            for (uint64_t &digits = digits_[level]; digits; digits &= digits - 1)
                buckets_[64 * level + __builtin_ctzll(digits)].clear();
        }
        size_ = last_key_ = 0;
        if (buckets_.empty()) buckets_.resize(64 * LEVELS);
    }

    void push(const Label &label) {
        insert(label);
        ++size_;
    }

    // Moves all labels with the minimum key to `popped`, or with `newest_only` just the newest of them.
    void pop_minimum(bool newest_only, std::vector<Label> &popped) {
        for (;;) {
            const int level = __builtin_ctz(levels_);
            std::vector<Label> &bucket = buckets_[64 * level + __builtin_ctzll(digits_[level])];
            uint64_t minimum = key(bucket.back()), maximum = minimum;
            if (level > 0)
                for (const Label &label : bucket) {
                    minimum = std::min(minimum, key(label));
                    maximum = std::max(maximum, key(label));
                }
            last_key_ = minimum;
            popped.clear();
            if (newest_only && level == 0 && bucket.size() > 1) {
                popped.push_back(bucket.back());
                bucket.pop_back();
                break;
            }
            digits_[level] &= digits_[level] - 1;
            levels_ ^= uint32_t(digits_[level] == 0) << level;
            if (minimum == maximum && !(newest_only && bucket.size() > 1)) {
                popped.swap(bucket);
                break;
            }
            for (const Label &label : bucket) insert(label);
            bucket.clear();
            if (bucket.capacity() > RETAINED_CAPACITY) bucket.shrink_to_fit();
        }
        size_ -= popped.size();
    }

private:
    static constexpr int LEVELS = 11;  // Of six bits each.
    static constexpr size_t RETAINED_CAPACITY = 16384;

    static uint64_t key(const Label &label) {
        uint64_t bits;
        std::memcpy(&bits, label.estimate, sizeof bits);
        return bits << 1 >> 1;  // Clears the sign bit, which -0.0 has.
    }

    void insert(const Label &label) {
        const uint64_t bits = key(label);
        const unsigned level = unsigned(63 - __builtin_clzll((bits ^ last_key_) | 1)) / 6;
        const unsigned digit = bits >> 6 * level & 63;
        buckets_[64 * level + digit].push_back(label);
        digits_[level] |= uint64_t(1) << digit;
        levels_ |= 1 << level;
    }

    std::vector<std::vector<Label>> buckets_;
    uint64_t digits_[LEVELS] = {};  // A bit for each bucket that is not empty.
    uint32_t levels_ = 0;           // The same for each level.
    uint64_t last_key_ = 0;
    size_t size_ = 0;
};

// A four-way min-heap: half as deep as a binary one, and a node's children share a cache line.
class Heap {
public:
    struct Entry {
        double key;
        int item;  // Breaks ties, so that the order never depends on the heap's layout.

        bool operator<(const Entry &other) const {
            return (key < other.key) | ((key == other.key) & (item < other.item));
        }
    };

    bool empty() const { return entries_.empty(); }
    void clear() { entries_.clear(); }

    void push(double key, int item) {
        const Entry entry{key, item};
        size_t hole = entries_.size();
        entries_.push_back(entry);
        for (; hole > 0 && entry < entries_[(hole - 1) / 4]; hole = (hole - 1) / 4)
            entries_[hole] = entries_[(hole - 1) / 4];
        entries_[hole] = entry;
    }

    Entry pop() {
        const Entry top = entries_.front(), last = entries_.back();
        entries_.pop_back();
        const size_t size = entries_.size();
        if (size == 0) return top;
        size_t hole = 0;
        for (size_t first = 1; first < size; first = 4 * hole + 1) {
            size_t min_child = first;
            for (size_t child = first + 1; child < std::min(first + 4, size); ++child)
                min_child = entries_[child] < entries_[min_child] ? child : min_child;
            if (!(entries_[min_child] < last)) break;
            entries_[hole] = entries_[min_child];
            hole = min_child;
        }
        entries_[hole] = last;
        return top;
    }

private:
    std::vector<Entry> entries_;
};

}  // namespace nmmcp
