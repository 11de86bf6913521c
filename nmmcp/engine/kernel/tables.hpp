// One version of a network's attributes other than weights: names, bandwidths and tags. It holds no Python object,
// so any thread may read it. The next version is a copy that shares its memory.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "graph.hpp"
#include "shared_vector.hpp"

namespace nmmcp {

// Names by number, and numbers by name.
class Names {
public:
    int size() const { return names_.size(); }
    const std::string &operator[](int number) const { return names_[number]; }
    int find(std::string_view name) const { return size() ? cells_[find_cell(name, hash(name))].number : NONE; }

    // If `name` already exists, `find` returns its new number from now on.
    int append(std::string_view name) {
        reserve(size() + 1);
        const int number = size();
        const uint32_t name_hash = hash(name);
        names_.grow(number + 1);
        names_.get_mutable(number) = name;
        cells_.get_mutable(find_cell(name, name_hash)) = {name_hash, number};
        return number;
    }

    int find_or_append(std::string_view name) {
        const int number = find(name);
        return number == NONE ? append(name) : number;
    }

    void reserve(int count) {
        if (3 * int64_t(count) <= 2 * int64_t(cells_.size())) return;
        int size = 32;
        while (2 * int64_t(size) < 3 * int64_t(count)) size *= 2;
        const auto old_cells = std::exchange(cells_, {});
        cells_.grow(size);
        for (int index = 0; index < old_cells.size(); ++index)
            if (old_cells[index].number != NONE)
                cells_.get_mutable(find_cell(names_[old_cells[index].number], old_cells[index].hash)) =
                    old_cells[index];
    }

private:
    struct Cell {
        uint32_t hash = 0;
        int number = NONE;
    };

    static uint32_t hash(std::string_view name) { return uint32_t(std::hash<std::string_view>()(name)); }

    // Linear probing. Returns the index of the cell with this name, or of the empty cell where it belongs.
    unsigned find_cell(std::string_view name, uint32_t name_hash) const {
        for (unsigned index = name_hash;; ++index) {
            const Cell &cell = cells_[index &= cells_.size() - 1];
            if (cell.number == NONE || (cell.hash == name_hash && names_[cell.number] == name)) return index;
        }
    }

    SharedVector<std::string> names_;
    SharedVector<Cell> cells_;
};

// A set of tag numbers. If all are below 64 it is one bit mask; otherwise the mask is a filter in front of a sorted
// list.
class TagSet {
public:
    TagSet() = default;
    TagSet(const TagSet &other)
        : bits_(other.bits_), members_(other.members_ ? std::make_unique<List>(*other.members_) : nullptr) {}
    TagSet(TagSet &&) = default;
    TagSet &operator=(TagSet other) {
        bits_ = other.bits_;
        members_ = std::move(other.members_);
        return *this;
    }

    bool empty() const { return !bits_; }

    bool contains(int tag) const {
        if (!(bits_ >> tag % 64 & 1)) return false;
        return members_ ? std::binary_search(members_->begin(), members_->end(), tag) : tag < 64;
    }

    void add(int tag) {
        if (contains(tag)) return;
        if (tag >= 64 && !members_) {
            auto members = std::make_unique<List>();
            members->reserve(4);
            for_each([&](int member) { members->push_back(member); });
            members_ = std::move(members);
        }
        if (members_) members_->insert(std::upper_bound(members_->begin(), members_->end(), tag), tag);
        bits_ |= uint64_t(1) << tag % 64;
    }

    // Visits the members in ascending order.
    template <class Visit>
    void for_each(Visit visit) const {
        if (members_) return void(std::for_each(members_->begin(), members_->end(), visit));
        for (uint64_t remaining_bits = bits_; remaining_bits; remaining_bits &= remaining_bits - 1)
            visit(__builtin_ctzll(remaining_bits));
    }

    bool intersects(const TagSet &other) const {
        return (bits_ & other.bits_) && ((!members_ && !other.members_) || count_common(other) > 0);
    }

    bool includes(const TagSet &other) const {
        if (other.bits_ & ~bits_) return false;
        return !other.bits_ || (!members_ && !other.members_) || count_common(other) == other.size();
    }

private:
    using List = std::vector<int>;

    int size() const { return members_ ? int(members_->size()) : __builtin_popcountll(bits_); }

    [[gnu::noinline]] int count_common(const TagSet &other) const {
        int count = 0;
        for_each([&](int tag) { count += other.contains(tag); });
        return count;
    }

    uint64_t bits_ = 0;              // A bit for each member, modulo 64.
    std::unique_ptr<List> members_;  // Every member, sorted, once one is 64 or more.
};

// The names of the admin groups, SRLGs or LANs, with reference counts. An unused tag keeps its number.
class TagNames : public Names {
public:
    int find_used(std::string_view name) const {
        const int tag = find(name);
        return tag != NONE && link_counts_[tag] > 0 ? tag : NONE;
    }

    int unused_count() const { return size() - used_count_; }

    int add_reference(std::string_view name) {
        const int tag = find_or_append(name);
        link_counts_.grow(size());
        used_count_ += link_counts_.get_mutable(tag)++ == 0;
        return tag;
    }

    void remove_reference(int tag) { used_count_ -= --link_counts_.get_mutable(tag) == 0; }

private:
    SharedVector<int> link_counts_;  // By tag: how many links have it.
    int used_count_ = 0;
};

// routing/snapshot.py explains `capacity` and `reserved`.
struct LinkState {
    double capacity = INF, reserved = 0;
    TagSet groups, srlgs;
    int twin = NONE, lan = NONE;
    bool is_present = false;  // False in the slot of a link that was removed.
};

struct Tables {
    Names nodes, links;  // IDs by slot. A removed node or link keeps its slot.
    TagNames groups, srlgs, lans;
    SharedVector<LinkState> states;

    const LinkState &link(int number) const { return states[number]; }

    // A numeric SRLG is named by its decimal digits.
    int find_srlg(int64_t srlg) const { return srlgs.find(std::to_string(srlg)); }
    int find_srlg(std::string_view srlg) const { return srlgs.find(strip_leading_zeros(srlg)); }

    // These return NONE if no link has the tag.
    int find_used_group(std::string_view group) const { return groups.find_used(group); }
    int find_used_srlg(int64_t srlg) const { return srlgs.find_used(std::to_string(srlg)); }
    int find_used_srlg(std::string_view srlg) const { return srlgs.find_used(strip_leading_zeros(srlg)); }

private:
    static std::string_view strip_leading_zeros(std::string_view srlg) {
        if (srlg.size() < 19 && srlg.find_first_not_of("0123456789") == srlg.npos)
            while (srlg.size() > 1 && srlg[0] == '0') srlg.remove_prefix(1);
        return srlg;
    }
};

}  // namespace nmmcp
