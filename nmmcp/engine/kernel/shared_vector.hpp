// A copy-on-write vector: copies share memory, and a write copies only the blocks on the path to its item. Any
// number of threads may read. Write only to a copy that no other thread has, and while the original is alive: a
// block with a single owner then belongs to the copy.
#pragma once

#include <array>
#include <memory>
#include <vector>

namespace nmmcp {

// Any number of threads may read. Write only to a copy that no other thread has, while the
// original lives: a block with a single owner is then known to be the copy's own.
template <class T>
class SharedVector {
public:
    int size() const { return size_; }

    const T &operator[](unsigned index) const {
        return (*(*(*root_)[index / ITEMS_PER_BRANCH])[index / LEAF_SIZE % BRANCH_SIZE])[index % LEAF_SIZE];
    }

    T &get_mutable(unsigned index) {
        auto &root = make_unique_owner(root_);
        if (root.size() <= index / ITEMS_PER_BRANCH) root.resize(index / ITEMS_PER_BRANCH + 1);
        return make_unique_owner(
            make_unique_owner(root[index / ITEMS_PER_BRANCH])[index / LEAF_SIZE % BRANCH_SIZE])[index % LEAF_SIZE];
    }

    void grow(int size) {
        for (; size_ < size; ++size_)
            if (size_ % LEAF_SIZE == 0) get_mutable(size_);
    }

private:
    static constexpr unsigned LEAF_SIZE = 32, BRANCH_SIZE = 128, ITEMS_PER_BRANCH = LEAF_SIZE * BRANCH_SIZE;
    using Leaf = std::array<T, LEAF_SIZE>;
    using Branch = std::array<std::shared_ptr<Leaf>, BRANCH_SIZE>;

    template <class Block>
    static Block &make_unique_owner(std::shared_ptr<Block> &block) {
        if (block.use_count() != 1) block = block ? std::make_shared<Block>(*block) : std::make_shared<Block>();
        return *block;
    }

    std::shared_ptr<std::vector<std::shared_ptr<Branch>>> root_;
    int size_ = 0;
};

}  // namespace nmmcp
