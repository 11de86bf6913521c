// A fixed number of threads that wait for sockets and tasks. A thread that is running a long search detaches from
// the pool, and an idle thread replaces it.
#pragma once

#include <pthread.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace nmmcp::readers {

class Descriptor {
public:
    explicit Descriptor(int number) : number_(number) {
        if (number < 0) throw std::system_error(errno, std::generic_category());
    }
    Descriptor(const Descriptor &) = delete;
    ~Descriptor() { close(); }

    operator int() const { return number_; }
    bool is_open() const { return number_ >= 0; }

    void close() {
        if (is_open()) ::close(number_);
        number_ = -1;
    }

private:
    int number_;
};

class Pool {
public:
    using Task = std::function<void()>;

    // `on_ready` gets the key of a socket that is ready. Neither it nor a task may throw.
    Pool(int thread_count, int max_detached, std::function<void(uint64_t)> on_ready)
        : thread_count(thread_count), max_detached_(max_detached), on_ready_(std::move(on_ready)),
          vacancies_(thread_count) {
        control(EPOLL_CTL_ADD, task_count_, TASK_QUEUE_KEY, EPOLLIN);
    }

    ~Pool() { stop(); }

    const int thread_count;

    void start() {
        std::lock_guard lock(mutex_);
        while (idle_count_ < vacancies_) add_thread();
    }

    void stop() {
        {
            std::lock_guard lock(mutex_);
            is_stopping_ = true;
        }
        vacancy_.notify_all();
        eventfd_write(task_count_, 1 << 20);  // Enough to wake every thread.
        for (std::thread &thread : threads_) thread.join();
        threads_.clear();
        tasks_.clear();
    }

    // A socket is reported once for each call to `watch`. Its key is not 0.
    void add(int socket, uint64_t key) {
        if (!control(EPOLL_CTL_ADD, socket, key, EPOLLONESHOT)) throw std::system_error(errno, std::generic_category());
    }
    void watch(int socket, uint64_t key, uint32_t events) {
        control(EPOLL_CTL_MOD, socket, key, events | EPOLLONESHOT);
    }
    void remove(int socket) { control(EPOLL_CTL_DEL, socket, TASK_QUEUE_KEY, 0); }

    // Tasks and ready sockets are served in turn.
    void post(Task task) {
        std::lock_guard lock(mutex_);
        tasks_.push_back(std::move(task));
        eventfd_write(task_count_, 1);
    }

    // Detaches the calling pool thread until its task ends. Returns false if `max_detached` threads are detached.
    bool try_detach_thread() {
        if (is_detached_) return true;
        std::lock_guard lock(mutex_);
        if (detached_count_ == max_detached_ || is_stopping_) return false;
        try {
            if (idle_count_ <= vacancies_) add_thread();
        } catch (const std::system_error &) {
            return false;
        }
        ++detached_count_;
        ++vacancies_;
        vacancy_.notify_one();
        return is_detached_ = true;
    }

    static bool is_thread_detached() { return is_detached_; }

private:
    static constexpr uint64_t TASK_QUEUE_KEY = 0;

    bool control(int operation, int socket, uint64_t key, uint32_t events) {
        epoll_event event{};
        event.events = events;
        event.data.u64 = key;
        return epoll_ctl(poller_, operation, socket, &event) == 0;
    }

    void add_thread() {
        threads_.emplace_back([this] { run(); });
        ++idle_count_;
    }

    void run() {
        pthread_setname_np(pthread_self(), "reader");
        std::unique_lock lock(mutex_);
        for (;; --detached_count_, ++idle_count_) {
            vacancy_.wait(lock, [&] { return vacancies_ > 0 || is_stopping_; });
            if (is_stopping_) return;
            --vacancies_;
            --idle_count_;
            lock.unlock();
            for (is_detached_ = false; !is_detached_ && !is_stopping_;) handle_next_event();
            lock.lock();
        }
    }

    void handle_next_event() {
        epoll_event event;
        if (epoll_wait(poller_, &event, 1, -1) != 1) return;
        if (event.data.u64 != TASK_QUEUE_KEY) return on_ready_(event.data.u64);
        Task task;
        if (std::lock_guard lock(mutex_); !tasks_.empty()) {
            eventfd_t count;
            eventfd_read(task_count_, &count);
            task = std::move(tasks_.front());
            tasks_.pop_front();
        }
        if (task) task();
    }

    static inline thread_local bool is_detached_ = false;

    const int max_detached_;
    const std::function<void(uint64_t)> on_ready_;
    Descriptor poller_{epoll_create1(EPOLL_CLOEXEC)};
    Descriptor task_count_{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK | EFD_SEMAPHORE)};
    std::atomic<bool> is_stopping_{false};
    std::mutex mutex_;
    std::condition_variable vacancy_;
    std::deque<Task> tasks_;
    std::vector<std::thread> threads_;
    int vacancies_, idle_count_ = 0, detached_count_ = 0;
};

}  // namespace nmmcp::readers
