// One call to route_many, split into parts that the reader threads answer in parallel.
#pragma once

#include "../wire/fast_path.hpp"
#include "../wire/tally.hpp"
#include "channel.hpp"

namespace nmmcp::readers {

// The version that is served. `owner` keeps `fast_path` alive.
struct Version {
    const wire::FastPath *fast_path = nullptr;
    std::shared_ptr<void> owner;
};

// Calls `on_overdue` from within a search that has run for over a millisecond, and periodically after that. If it
// returns false, the search stops and its answer must be discarded.
template <class OnOverdue>
class LongSearchMonitor final : SearchMonitor {
public:
    explicit LongSearchMonitor(OnOverdue on_overdue) : on_overdue_(on_overdue) {}

    // Returns false if the search was abandoned.
    bool solve(const wire::FastPath &fast_path, const wire::Request &request, const char *stop_flag,
               wire::Answer &answer) {
        next_check_ = {};
        should_continue_ = true;
        const Scope scope(this);
        fast_path.solve(request, INF, stop_flag, answer);
        return should_continue_;
    }

private:
    bool should_stop(Clock::time_point now) override {
        if (next_check_ == Clock::time_point()) next_check_ = now + std::chrono::milliseconds(1);
        else if (now > next_check_ && should_continue_) {
            should_continue_ = on_overdue_();
            next_check_ = now + Channel::STALL_TIMEOUT / 4;
        }
        return !should_continue_;
    }

    OnOverdue on_overdue_;
    Clock::time_point next_check_;
    bool should_continue_ = true;
};

inline double get_elapsed_seconds(Clock::time_point start) {
    return std::chrono::duration<double>(Clock::now() - start).count();
}

struct Batch : std::enable_shared_from_this<Batch> {
    // A request that is left to the event loop, with the offset in its part's bytes where the answer belongs.
    struct DeferredRequest {
        size_t request, offset;
    };

    struct Part {
        std::string answers;
        std::vector<DeferredRequest> deferred_requests;
    };

    // Takes the first message of the channel's inbox.
    Batch(SharedState &shared, std::shared_ptr<Channel> channel, Version version, wire::Tally *tally)
        : version(std::move(version)), message_(shared.buffered_bytes), shared_(shared), channel_(std::move(channel)),
          tally_(tally) {
        layout = channel_->inbox.take_batch(message_);
        part_size_ = std::clamp<size_t>(layout.count / (4 * shared.pool.thread_count), 1, 128);
        parts.resize((layout.count + part_size_ - 1) / part_size_);
        pending_part_count_ = parts.size();
    }

    const Version version;
    const Clock::time_point start_time = Clock::now();
    BatchLayout layout;
    std::vector<Part> parts;

    std::string_view get_request(size_t number) const {
        return message_.view().substr(layout.starts[number], layout.starts[number + 1] - layout.starts[number]);
    }

    // Answers parts for one time slice.
    void run_turn() noexcept try {
        const Clock::time_point start = Clock::now();
        for (size_t part; (part = next_part_++) < parts.size();) {
            if (!channel_->is_disconnected()) answer_part(part);
            if (--pending_part_count_ == 0) return finish();
            channel_->record_progress();
            // Waking a thread costs as much as a few requests do.
            if (!has_recruited_ && get_elapsed_seconds(start_time) / (part + 1) * pending_part_count_ > 0.0003)
                recruit_threads();
            if (Pool::is_thread_detached() || get_elapsed_seconds(start) > 0.002) return post_turn();
        }
    } catch (const std::exception &) {
        channel_->abort();
    }

private:
    void post_turn() {
        if (next_part_ < parts.size()) shared_.pool.post([self = shared_from_this()] { self->run_turn(); });
    }

    void recruit_threads() {
        if (has_recruited_.exchange(true)) return;
        for (size_t i = 1; i < std::min<size_t>(shared_.pool.thread_count, parts.size()); ++i) post_turn();
    }

    void answer_part(size_t part) {
        LongSearchMonitor monitor([&] {
            recruit_threads();
            channel_->reschedule();
            return shared_.pool.try_detach_thread();
        });
        const wire::FastPath &fast_path = *version.fast_path;
        wire::Request parsed;
        wire::Answer answer;
        static thread_local wire::Writer out;
        out.clear();
        for (size_t index = part * part_size_; index < std::min(layout.count, (part + 1) * part_size_); ++index) {
            wire::Reader options(get_request(index));
            if (fast_path.read(wire::ROUTE, options, parsed) &&
                monitor.solve(fast_path, parsed, &channel_->stop_flag, answer)) {
                fast_path.pack(parsed, answer, out);
                if (tally_) tally_->add_answer(wire::ROUTE_MANY, answer);
            } else {
                parts[part].deferred_requests.push_back({index, out.size()});
            }
        }
        parts[part].answers = out.view();
    }

    void finish() {
        std::vector<std::string> reply;
        if (std::any_of(parts.begin(), parts.end(), [](const Part &part) { return !part.deferred_requests.empty(); })) {
            shared_.events.post({channel_->key, Event::UNFINISHED_BATCH, {}, shared_from_this()});
        } else {
            wire::Writer header;
            header.raw("\x94\x01");
            header.unsigned_integer(layout.id);
            header.nil();
            header.array(layout.count);
            reply.emplace_back(header.view());
            for (Part &part : parts) reply.push_back(std::move(part.answers));
            if (tally_) tally_->add_call(wire::ROUTE_MANY, get_elapsed_seconds(start_time));
        }
        channel_->end_long_call(std::move(reply));
    }

    Buffer message_;
    SharedState &shared_;
    const std::shared_ptr<Channel> channel_;
    wire::Tally *const tally_;
    size_t part_size_;
    std::atomic<size_t> next_part_{0}, pending_part_count_;
    std::atomic<bool> has_recruited_{false};
};

}  // namespace nmmcp::readers
