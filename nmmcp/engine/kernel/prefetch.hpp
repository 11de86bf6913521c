// Software prefetching, so that cache misses overlap.
#pragma once

#include <cstddef>
#include <vector>

namespace nmmcp {

// The empty statement stops GCC from dropping a function or a loop that only prefetches.
inline void prefetch(const void *address) {
    __builtin_prefetch(address);
    asm volatile("");
}

template <class T>
void prefetch_all(const std::vector<T> &items) {
    constexpr size_t CACHE_LINE = 64;
    for (size_t index = 0; index < items.size(); index += CACHE_LINE / sizeof(T)) prefetch(&items[index]);
}

}  // namespace nmmcp
