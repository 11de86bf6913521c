// A mutex for short critical sections that every request enters. It spins briefly before blocking, because a sleep
// and wake-up cost more than a whole request.
#pragma once

#include <mutex>

namespace nmmcp {

class SpinningMutex {
public:
    void lock() {
        for (int attempt = 0; attempt < 200; ++attempt) {
            if (mutex_.try_lock()) return;
#if defined(__x86_64__)
            __builtin_ia32_pause();
#elif defined(__aarch64__)
            __asm__ volatile("isb");
#endif
        }
        mutex_.lock();
    }

    void unlock() { mutex_.unlock(); }

private:
    std::mutex mutex_;
};

}  // namespace nmmcp
