// A request's per-link constraints. A search evaluates them lazily, when it reaches a link.
#pragma once

#include "prefetch.hpp"
#include "tables.hpp"

namespace nmmcp {

// Sums that differ by no more than rounding count as equal.
constexpr double ROUNDING = 1 + 1e-12;

struct Filter {
    const Tables *tables = nullptr;  // If null, the filter admits every link.
    double bandwidth = 0;
    TagSet exclude_any, include_any, include_all, exclude_srlgs, exclude_lans;

    bool is_restrictive() const { return tables; }

    void prefetch(int link) const {
        if (tables) nmmcp::prefetch(&tables->link(link));
    }

    bool admits(int number) const {
        if (!tables) return true;
        const LinkState &link = tables->link(number);
        return (bandwidth == 0 || link.reserved + bandwidth <= link.capacity * ROUNDING) &&
               !link.groups.intersects(exclude_any) && !link.srlgs.intersects(exclude_srlgs) &&
               (include_any.empty() || link.groups.intersects(include_any)) && link.groups.includes(include_all) &&
               (link.lan == NONE || !exclude_lans.contains(link.lan));
    }
};

}  // namespace nmmcp
