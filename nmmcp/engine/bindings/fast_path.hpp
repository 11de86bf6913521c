// The fast path as a Python object, which keeps alive what it reads.
#pragma once

#include "../wire/fast_path.hpp"
#include "objects.hpp"

namespace nmmcp {

struct BoundFastPath : wire::FastPath {
    nb::tuple parts;  // The objects that the snapshot refers to.
    NameObjects names;
};

}  // namespace nmmcp
