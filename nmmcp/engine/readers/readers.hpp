// The threads that read the daemon's client sockets. They answer the requests that the fast path accepts, without
// Python, and forward everything else to the event loop.
#pragma once

#include <unordered_map>

#include "batch.hpp"

namespace nmmcp::readers {

class Readers {
public:
    // `max_detached` limits the concurrent long searches. `tally` may be null.
    Readers(int thread_count, int max_detached, size_t max_requests, wire::Tally *tally)
        : shared(thread_count, max_detached, [this](uint64_t key) { serve(key); }), max_requests_(max_requests),
          tally_(tally) {
        shared.pool.start();
    }

    ~Readers() { stop(); }

    SharedState shared;
    std::atomic<size_t> max_message_bytes{0};

    void stop() {
        for (const auto &channel : list_channels()) channel->abort();
        shared.pool.stop();
        shared.events.take();
    }

    // Calls that are read from now on use `version`.
    void publish(Version version) {
        std::unique_lock lock(mutex_);
        retired_.push_back(std::exchange(version_, std::move(version)).owner);
        lock.unlock();
        free_retired();
    }

    // Call it about once a second.
    void sweep() {
        for (const auto &channel : list_channels()) channel->sweep();
        free_retired();
    }

    std::shared_ptr<Channel> adopt(int socket) {
        std::lock_guard lock(mutex_);
        ++last_key_;
        auto channel = std::make_shared<Channel>(shared, last_key_, socket);
        return channels_[last_key_] = channel;
    }

    void forget(uint64_t key) {
        std::lock_guard lock(mutex_);
        channels_.erase(key);
    }

    std::shared_ptr<Channel> find(uint64_t key) {
        std::lock_guard lock(mutex_);
        const auto found = channels_.find(key);
        return found == channels_.end() ? nullptr : found->second;
    }

private:
    // A client with many pipelined calls yields to the others after this long.
    static constexpr std::chrono::milliseconds MAX_TURN_DURATION{2};
    // A client that pipelines can decode these bytes while the next calls are answered.
    static constexpr size_t BYTES_PER_WRITE = 16 << 10;
    // Single calls are seldom longer than the first, and a batch's header is never longer than the second.
    static constexpr size_t MAX_BUFFERED_CALL_BYTES = 128 << 10, MAX_HEADER_BYTES = 48;

    std::vector<std::shared_ptr<Channel>> list_channels() {
        std::lock_guard lock(mutex_);
        std::vector<std::shared_ptr<Channel>> result;
        for (const auto &entry : channels_) result.push_back(entry.second);
        return result;
    }

    // A reader thread must never drop the last reference to a version, since freeing one needs the GIL.
    void free_retired() {
        std::vector<std::shared_ptr<void>> unused;  // Destroyed after the lock is released.
        std::lock_guard lock(mutex_);
        for (auto &owner : std::exchange(retired_, {}))
            (owner.use_count() > 1 ? retired_ : unused).push_back(std::move(owner));
    }

    Version get_version() {
        std::lock_guard lock(mutex_);
        return version_;
    }

    void serve(uint64_t key) noexcept {
        const std::shared_ptr<Channel> channel = find(key);
        if (!channel) return;
        try {
            if (const Channel::Turn turn = channel->begin_turn(); turn.is_granted) serve_turn(channel, turn);
        } catch (const std::exception &) {
            channel->abort();
        }
    }

    void serve_turn(const std::shared_ptr<Channel> &channel, const Channel::Turn &turn) {
        // Read after the socket, so that a call sees every write that was acknowledged before it.
        const Version version = this->get_version();
        const wire::FastPath *fast_path = version.fast_path;
        Inbox &inbox = channel->inbox;
        wire::Writer out;
        std::string forwarded_bytes;
        auto end_turn = [&](bool needs_input, bool begins_long_call) {
            channel->end_turn(out.view(), std::move(forwarded_bytes), needs_input, begins_long_call);
            out.clear();
        };

        // A long search keeps its thread and its call's bytes, and releases the channel.
        size_t call_size = 0;
        Buffer long_call(shared.buffered_bytes);
        bool is_long = false;
        LongSearchMonitor monitor([&] {
            if (is_long) {
                channel->reschedule();
                return true;
            }
            if (!turn.has_capacity || !shared.pool.try_detach_thread()) return false;
            inbox.take(call_size, long_call);
            end_turn(inbox.unread().empty(), true);
            return is_long = true;
        });

        wire::Request request;
        wire::Answer answer;
        const Clock::time_point start = Clock::now();
        for (Clock::time_point now = start; !inbox.unread().empty();) {
            if (now - start > MAX_TURN_DURATION) return end_turn(false, false);
            const bool is_at_message_start = !inbox.is_mid_message();
            wire::Reader reader(inbox.unread());
            std::string_view id;
            wire::Method method;
            if (is_at_message_start && fast_path && fast_path->read_envelope(reader, id, method) &&
                fast_path->read(method, reader, request)) {
                call_size = reader.position() - inbox.unread().data();
                if (monitor.solve(*fast_path, request, &channel->stop_flag, answer)) {
                    out.raw("\x94\x01");
                    out.raw(id);
                    out.nil();
                    fast_path->pack(request, answer, out);
                    const Clock::time_point call_start = std::exchange(now, Clock::now());
                    const std::chrono::duration<double> elapsed = now - call_start;
                    if (tally_) {
                        tally_->add_answer(method, answer);
                        tally_->add_call(method, elapsed.count());
                    }
                    if (is_long) return channel->end_long_call({std::string(out.view())});
                    inbox.drop(call_size);
                    if (out.size() < BYTES_PER_WRITE) continue;
                    const bool is_backlogged = channel->send(out.view(), false);
                    out.clear();
                    if (is_backlogged) return end_turn(false, false);
                    continue;
                }
            }

            const size_t size = inbox.scan_message(max_requests_);
            const bool is_batch = inbox.is_at_batch() && fast_path && size <= max_message_bytes;
            if (!inbox.is_forwarding()) {
                if (size && is_batch && turn.has_capacity) {
                    const auto batch = std::make_shared<Batch>(shared, channel, version, tally_);
                    end_turn(inbox.unread().empty(), true);
                    return batch->run_turn();
                }
                if (size && !is_at_message_start) {  // The message is complete now, so the fast path can parse it.
                    inbox.restart();
                    continue;
                }
                if (!size && turn.expects_more && should_buffer(inbox.unread(), is_batch)) {
                    if (inbox.unread().size() < MAX_HEADER_BYTES) inbox.restart();
                    break;
                }
            }
            inbox.forward_scanned(size > 0, forwarded_bytes);
            now = Clock::now();
        }
        end_turn(true, false);
    }

    // Other incomplete messages are forwarded as they arrive to the event loop, which enforces the limits.
    bool should_buffer(std::string_view incomplete, bool is_batch) const {
        const size_t size = incomplete.size(), max_size = max_message_bytes;
        if (size <= MAX_BUFFERED_CALL_BYTES) return incomplete[0] == '\x94';
        return is_batch && size <= max_size && shared.buffered_bytes <= 2 * max_size;
    }

    const size_t max_requests_;
    wire::Tally *const tally_;
    std::mutex mutex_;
    Version version_;
    std::vector<std::shared_ptr<void>> retired_;
    std::unordered_map<uint64_t, std::shared_ptr<Channel>> channels_;
    uint64_t last_key_ = 0;
};

}  // namespace nmmcp::readers
