// A map from small integers to int that is cleared in constant time, by incrementing a generation stamp.
#pragma once

#include <cstdint>
#include <vector>

#include "graph.hpp"

namespace nmmcp {

class StampedMap {
public:
    void reset(size_t size) {
        if (++generation_ == 0) {
            cells_.clear();
            generation_ = 1;
        }
        if (cells_.size() < size) cells_.resize(size);
    }

    bool contains(size_t key) const { return cells_[key].generation == generation_; }
    int get(size_t key) const { return contains(key) ? cells_[key].value : NONE; }
    void set(size_t key, int value = 0) { cells_[key] = {generation_, value}; }

private:
    struct Cell {
        uint32_t generation = 0;
        int value = 0;
    };
    std::vector<Cell> cells_;
    uint32_t generation_ = 0;
};

}  // namespace nmmcp
