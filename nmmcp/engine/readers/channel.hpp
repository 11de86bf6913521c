// One client's socket, shared by the event loop and the reader thread that is serving it (that has its turn).
#pragma once

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include <chrono>
#include <memory>
#include <string>

#include "inbox.hpp"
#include "pool.hpp"

namespace nmmcp::readers {

using Clock = std::chrono::steady_clock;

struct Batch;

// A notification for the event loop. northbound/rpc/readers.py handles each kind.
struct Event {
    enum Kind { BYTES, UNFINISHED_BATCH, DRAINED, END_OF_INPUT, ALL_ANSWERED, LOST };

    uint64_t channel;
    Kind kind;
    std::string bytes;
    std::shared_ptr<Batch> batch;
};

class Events {
public:
    Descriptor notifier{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};  // Readable while there are events.

    void post(Event event) {
        std::lock_guard lock(mutex_);
        if (events_.empty()) eventfd_write(notifier, 1);
        events_.push_back(std::move(event));
    }

    std::vector<Event> take() {
        std::lock_guard lock(mutex_);
        eventfd_t count;
        eventfd_read(notifier, &count);
        return std::exchange(events_, {});
    }

private:
    std::mutex mutex_;
    std::vector<Event> events_;
};

// What all channels share.
struct SharedState {
    std::atomic<size_t> buffered_bytes{0};
    std::atomic<int> max_long_calls_per_channel{0};
    Events events;
    std::function<void(uint64_t)> serve;  // Serves one turn of the channel with this key.
    Pool pool;

    SharedState(int thread_count, int max_detached, std::function<void(uint64_t)> serve)
        : serve(serve), pool(thread_count, max_detached, serve) {}
};

class Channel {
public:
    // A long call that makes no progress for this long no longer blocks the calls behind it.
    static constexpr std::chrono::milliseconds STALL_TIMEOUT{50};

    struct Turn {
        bool is_granted = false;
        bool has_capacity = false;  // For one more long call.
        bool expects_more = false;  // More input is expected, so an incomplete message is worth buffering.
    };

    // Uses a duplicate of `socket`, which must be non-blocking. The channel starts paused.
    Channel(SharedState &shared, uint64_t key, int socket)
        : key(key), inbox(shared.buffered_bytes), shared_(shared), socket_(fcntl(socket, F_DUPFD_CLOEXEC, 0)) {
        shared.pool.add(socket_, key);
    }

    const uint64_t key;
    Inbox inbox;         // Only for the thread that has the turn.
    char stop_flag = 0;  // Searches poll this byte, and stop when it is set.

    // Called by the reader threads.

    Turn begin_turn() {
        std::lock_guard lock(mutex_);
        watched_events_ = 0;
        is_queued_ = false;
        flush();
        if (!socket_.is_open() || is_being_served_) return {};
        if (should_read()) receive();
        if (!has_work()) {
            update_state();
            return Turn{};
        }
        is_being_served_ = true;
        return {true, has_capacity(), !is_input_ended_ && idle_sweep_count_ < 2};
    }

    // `forwarded_bytes` has the messages for the event loop. `needs_input`: the inbox has no complete message.
    void end_turn(std::string_view replies, std::string forwarded_bytes, bool needs_input, bool begins_long_call) {
        std::lock_guard lock(mutex_);
        write(replies);
        unconsumed_forwarded_bytes_ += forwarded_bytes.size();
        if (!forwarded_bytes.empty() && socket_.is_open()) post_event(Event::BYTES, std::move(forwarded_bytes));
        if (begins_long_call) {
            ++long_calls_;
            record_progress();
        }
        is_being_served_ = false;
        needs_input_ = needs_input;
        update_state();
    }

    void end_long_call(std::vector<std::string> reply) {
        std::lock_guard lock(mutex_);
        for (std::string &piece : reply) enqueue(std::move(piece));
        flush();
        --long_calls_;
        update_state();
    }

    bool is_disconnected() const { return is_disconnected_; }
    void record_progress() { last_progress_time_.store(Clock::now(), std::memory_order_relaxed); }

    // Called by both the reader threads and the event loop.

    // Whether the client has fallen behind. If so and `notify_when_drained`, DRAINED follows.
    bool send(std::string_view bytes, bool notify_when_drained) {
        bool is_backlogged;
        update_locked([&] {
            write(bytes);
            is_backlogged = is_congested();
            notifies_drained_ |= is_backlogged && notify_when_drained;
        });
        return is_backlogged;
    }

    void reschedule() {
        update_locked([] {});
    }
    void abort() {
        update_locked([&] { disconnect(); });
    }

    // Called by the event loop.

    int long_calls() const { return long_calls_; }
    void cancel_searches() { __atomic_store_n(&stop_flag, 1, __ATOMIC_RELAXED); }
    void set_paused(bool paused) {
        update_locked([&] { is_paused_ = paused; });
    }
    void record_bytes_consumed(size_t size) {
        update_locked([&] { unconsumed_forwarded_bytes_ -= size; });
    }
    void end_input() {
        update_locked([&] {
            is_input_ended_ = true;
            needs_input_ = false;
        });
    }
    void close() {
        update_locked([&] { is_closing_ = true; });
    }  // Takes effect once all output is sent.

    size_t get_unsent_size() {
        std::lock_guard lock(mutex_);
        return unsent_bytes_;
    }

    // A new descriptor that the caller owns, or -1 if the socket is closed.
    int duplicate_socket() {
        std::lock_guard lock(mutex_);
        return fcntl(socket_, F_DUPFD_CLOEXEC, 0);
    }

    // After two sweeps without input, an incomplete message is forwarded to the event loop, which has the timeouts.
    void sweep() {
        update_locked([&] {
            if (!is_being_served_ && !inbox.unread().empty() && ++idle_sweep_count_ >= 2) needs_input_ = false;
        });
    }

private:
    static constexpr size_t READ_BYTES = 256 << 10, BACKLOG_BYTES = 64 << 10;

    template <class Change>
    void update_locked(Change apply) {
        std::lock_guard lock(mutex_);
        apply();
        update_state();
    }

    bool is_congested() const { return unsent_bytes_ > BACKLOG_BYTES; }
    bool has_capacity() const { return long_calls_ < shared_.max_long_calls_per_channel; }

    bool should_read() const {
        return needs_input_ && !(is_input_ended_ || is_paused_ || is_closing_ || is_congested()) &&
               unconsumed_forwarded_bytes_ < BACKLOG_BYTES;
    }

    bool has_work() const {
        return !(needs_input_ || is_closing_ || is_congested()) &&
               (has_capacity() || Clock::now() - last_progress_time_.load(std::memory_order_relaxed) > STALL_TIMEOUT);
    }

    // Called after any state change: posts the events, tasks and epoll registrations that are now due.
    void update_state() {
        if (is_closing_ && unsent_.empty()) disconnect();
        if (!socket_.is_open()) return;
        if (unsent_.empty() && std::exchange(notifies_drained_, false)) post_event(Event::DRAINED);
        if (is_being_served_) return;
        if (is_input_ended_ && needs_input_) {
            if (std::exchange(notifies_end_, false)) post_event(Event::END_OF_INPUT);
            if (!long_calls_ && std::exchange(notifies_answered_, false)) post_event(Event::ALL_ANSWERED);
        }
        if (has_work() && !std::exchange(is_queued_, true))
            shared_.pool.post([&shared = shared_, key = key] { shared.serve(key); });
        const uint32_t required_events = should_read() * uint32_t(EPOLLIN) | !unsent_.empty() * uint32_t(EPOLLOUT);
        if (required_events & ~watched_events_) shared_.pool.watch(socket_, key, watched_events_ = required_events);
    }

    void post_event(Event::Kind kind, std::string bytes = {}) {
        shared_.events.post({key, kind, std::move(bytes), {}});
    }

    void disconnect() {
        if (!socket_.is_open()) return;
        cancel_searches();
        shared_.pool.remove(socket_);
        socket_.close();
        unsent_.clear();
        unsent_bytes_ = 0;
        is_closing_ = is_disconnected_ = true;
        post_event(Event::LOST);
    }

    // Returns the byte count, or 0 after an error. Any error but EAGAIN and EINTR disconnects the channel.
    size_t check_transfer(ssize_t count) {
        if (count < 0 && errno != EAGAIN && errno != EINTR) disconnect();
        return std::max<ssize_t>(count, 0);
    }

    void receive() {
        static thread_local std::vector<char> bytes(READ_BYTES);  // Too large for musl's thread stacks.
        const ssize_t count = recv(socket_, bytes.data(), bytes.size(), 0);
        inbox.append({bytes.data(), check_transfer(count)});
        if (count == 0) is_input_ended_ = notifies_end_ = true;
        if (count >= 0) {
            needs_input_ = false;
            idle_sweep_count_ = 0;
        }
    }

    void write(std::string_view bytes) {
        if (unsent_.empty() && !bytes.empty() && !is_closing_)
            bytes.remove_prefix(check_transfer(::send(socket_, bytes.data(), bytes.size(), MSG_NOSIGNAL)));
        enqueue(std::string(bytes));
    }

    void enqueue(std::string bytes) {
        if (bytes.empty() || is_closing_) return;
        unsent_bytes_ += bytes.size();
        unsent_.push_back(std::move(bytes));
    }

    void flush() {
        if (unsent_.empty()) return;
        iovec pieces[128];
        msghdr message{};
        message.msg_iov = pieces;
        for (size_t i = 0; i < std::min(unsent_.size(), std::size(pieces)); ++i, ++message.msg_iovlen) {
            const size_t skipped = i ? 0 : first_buffer_offset_;
            pieces[i] = {unsent_[i].data() + skipped, unsent_[i].size() - skipped};
        }
        const size_t count = check_transfer(sendmsg(socket_, &message, MSG_NOSIGNAL));
        unsent_bytes_ -= count;
        first_buffer_offset_ += count;
        for (; !unsent_.empty() && first_buffer_offset_ >= unsent_[0].size(); unsent_.pop_front())
            first_buffer_offset_ -= unsent_[0].size();
    }

    SharedState &shared_;
    std::mutex mutex_;
    Descriptor socket_;
    uint32_t watched_events_ = 0;
    std::deque<std::string> unsent_;
    size_t unsent_bytes_ = 0, first_buffer_offset_ = 0, unconsumed_forwarded_bytes_ = 0;
    std::atomic<int> long_calls_{0};
    std::atomic<Clock::time_point> last_progress_time_{Clock::time_point()};
    std::atomic<bool> is_disconnected_{false};
    int idle_sweep_count_ = 0;
    bool is_being_served_ = false, is_queued_ = false, needs_input_ = true;
    bool is_paused_ = true, is_input_ended_ = false, is_closing_ = false;
    bool notifies_drained_ = false, notifies_end_ = false, notifies_answered_ = true;
};

}  // namespace nmmcp::readers
