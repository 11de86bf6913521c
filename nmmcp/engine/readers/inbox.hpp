// The bytes that a client has sent, and the boundaries of its messages. Each byte is scanned once, however the
// input is split into reads.
#pragma once

#include <atomic>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "../wire/msgpack.hpp"

namespace nmmcp::readers {

// Finds the end of one MessagePack value that comes in pieces. It leaves judging it to others.
class Scanner {
public:
    bool is_done() const { return !pending_values_ && !pending_payload_ && !pending_size_bytes_; }

    // Returns how many of `bytes` belong to the value.
    size_t scan(std::string_view bytes) {
        Scanner local = *this;  // A copy stays in registers.
        size_t offset = 0;
        while (offset < bytes.size() && !local.is_done()) {
            if (local.pending_size_bytes_) local.read_size(bytes[offset++]);
            else if (!local.pending_payload_) local.read_type(bytes[offset++]);
            const size_t skipped = std::min<uint64_t>(local.pending_payload_, bytes.size() - offset);
            offset += skipped;
            local.pending_payload_ -= skipped;
        }
        *this = local;
        return offset;
    }

private:
    enum SizedType : uint8_t { BYTES, EXTENSION, ARRAY, MAP };

    void read_type(uint8_t type) {
        --pending_values_;
        if (type < 0x80 || type >= 0xe0) return;
        if (type < 0x90) pending_values_ += 2 * (type & 15);
        else if (type < 0xa0) pending_values_ += type & 15;
        else if (type < 0xc0) pending_payload_ = type & 31;
        else if (type < 0xc4) return;
        else if (type < 0xca) {
            sized_type_ = type < 0xc7 ? BYTES : EXTENSION;
            pending_size_bytes_ = 1 << (type - 0xc4) % 3;
        } else if (type < 0xd4) pending_payload_ = 1 << (type & 3);
        else if (type < 0xd9) pending_payload_ = 1 + (1 << (type - 0xd4));
        else if (type < 0xdc) {
            sized_type_ = BYTES;
            pending_size_bytes_ = 1 << (type - 0xd9);
        } else {
            sized_type_ = type < 0xde ? ARRAY : MAP;
            pending_size_bytes_ = 2 << (type & 1);
        }
    }

    void read_size(uint8_t byte) {
        size_ = size_ << 8 | byte;
        if (--pending_size_bytes_) return;
        if (sized_type_ >= ARRAY) pending_values_ += size_ << (sized_type_ == MAP);
        else pending_payload_ = size_ + (sized_type_ == EXTENSION);
        size_ = 0;
    }

    uint64_t pending_values_ = 1, pending_payload_ = 0, size_ = 0;
    int pending_size_bytes_ = 0;  // The bytes of a length field that have not arrived yet.
    SizedType sized_type_ = BYTES;
};

// A call to route_many: [0, id, "route_many", [{"requests": [...]}]].
struct BatchLayout {
    uint64_t id = 0;
    size_t count = 0;
    std::vector<size_t> starts;  // The offset of each request in the message, and then the end of the last.

    bool read_header(std::string_view message) {
        wire::Reader header(message);
        std::string_view method, key;
        if (!(header.read_literal(0x94) && header.read_literal(0) && header.unsigned_integer(id) &&
              header.string(method) && method == "route_many" && header.read_literal(0x91) &&
              header.read_literal(0x81) && header.string(key) && key == "requests"))
            return false;
        // Reader::array cannot be used, because it requires the entries to have arrived.
        size_t offset = header.position() - message.data();
        const int type = offset < message.size() ? uint8_t(message[offset++]) : 0;
        const size_t width = type == 0xdc ? 2 : type == 0xdd ? 4 : 0;
        if ((!width && type >> 4 != 9) || offset + width > message.size()) return false;
        count = width ? 0 : type & 15;
        for (size_t i = 0; i < width; ++i) count = count << 8 | uint8_t(message[offset++]);
        starts = {offset};
        return count > 0;
    }
};

// A byte buffer whose size is added to a shared total for as long as it is held.
class Buffer {
public:
    explicit Buffer(std::atomic<size_t> &total) : total_(total) {}
    Buffer(const Buffer &) = delete;
    ~Buffer() { total_ -= counted_bytes_; }

    std::string_view view() const { return {bytes_.data() + consumed_, bytes_.size() - consumed_}; }

    void append(std::string_view new_bytes) {
        bytes_.erase(bytes_.begin(), bytes_.begin() + std::exchange(consumed_, 0));
        bytes_.insert(bytes_.end(), new_bytes.begin(), new_bytes.end());
        set_counted_bytes(bytes_.size() > MAX_UNCOUNTED_BYTES ? bytes_.size() : 0);
    }

    void drop(size_t size) {
        if ((consumed_ += size) < bytes_.size() || !counted_bytes_) return;
        bytes_ = std::vector<char>();
        consumed_ = 0;
        set_counted_bytes(0);
    }

    // Transfers the first `size` bytes to `first` without moving them, so that views of them stay valid.
    void split(size_t size, Buffer &first) {
        std::swap(bytes_, first.bytes_), std::swap(consumed_, first.consumed_),
            std::swap(counted_bytes_, first.counted_bytes_);
        append(first.view().substr(size));
        first.bytes_.resize(first.consumed_ + size);
    }

private:
    static constexpr size_t MAX_UNCOUNTED_BYTES =
        16 << 10;  // A buffer up to this size is retained between reads, and not counted.

    void set_counted_bytes(size_t size) {
        if (size != counted_bytes_) total_ += size - std::exchange(counted_bytes_, size);
    }

    std::atomic<size_t> &total_;
    std::vector<char> bytes_;
    size_t consumed_ = 0, counted_bytes_ = 0;
};

class Inbox {
public:
    explicit Inbox(std::atomic<size_t> &total) : buffer_(total) {}

    std::string_view unread() const { return buffer_.view(); }
    void append(std::string_view bytes) { buffer_.append(bytes); }

    // Whether the first message is known to be incomplete, or has been partly forwarded.
    bool is_mid_message() const { return scanned_ > 0 || is_forwarding_; }
    bool is_forwarding() const { return is_forwarding_; }
    bool is_at_batch() const { return batch_.count > 0; }

    // Continues the scan. Returns the size of the first message if it is complete, or else 0.
    size_t scan_message(size_t max_requests) {
        const std::string_view bytes = unread();
        if (!is_mid_message()) {
            if (!batch_.read_header(bytes) || batch_.count > max_requests) batch_ = {};
            if (batch_.count) scanned_ = batch_.starts[0];
        }
        for (;; scanner_ = {}) {
            scanned_ += scanner_.scan(bytes.substr(scanned_));
            if (!scanner_.is_done()) break;
            if (batch_.count) batch_.starts.push_back(scanned_);
            if (!batch_.count || batch_.starts.size() > batch_.count) return scanned_;
        }
        return 0;
    }

    // Discards the scan state, so that the first message is scanned again.
    void restart() {
        if (is_mid_message()) {
            scanner_ = {};
            scanned_ = 0;
            batch_ = {};
            is_forwarding_ = false;
        }
    }

    void drop(size_t size) { buffer_.drop(size); }

    // Moves the scanned part of the first message, complete or not, to `output`.
    void forward_scanned(bool is_complete, std::string &output) {
        output += unread().substr(0, scanned_);
        buffer_.drop(scanned_);
        if (is_complete) restart();
        else {
            scanned_ = 0;
            is_forwarding_ = true;
        }
    }

    void take(size_t size, Buffer &message) { buffer_.split(size, message); }

    // Removes the first message, which must be a complete, scanned batch.
    BatchLayout take_batch(Buffer &message) {
        BatchLayout layout = std::move(batch_);
        buffer_.split(scanned_, message);
        restart();
        return layout;
    }

private:
    Buffer buffer_;
    Scanner scanner_;
    BatchLayout batch_;
    size_t scanned_ = 0;
    bool is_forwarding_ = false;
};

}  // namespace nmmcp::readers
