// The subset of MessagePack that requests and answers need. The reader validates all input. Methods that read or
// write a value are named for its type.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <string_view>

namespace nmmcp::wire {

// Each method takes the next value if it is whole and of that kind. Otherwise it takes nothing.
class Reader {
public:
    explicit Reader(std::string_view bytes) : cursor_(bytes.data()), end_(cursor_ + bytes.size()) {}

    const char *position() const { return cursor_; }

    bool read_literal(uint8_t byte) { return peek() == byte && ++cursor_; }
    bool nil() { return read_literal(0xc0); }
    bool boolean(bool &value) { return (value = read_literal(0xc3)) || read_literal(0xc2); }

    // `count` never exceeds the number of remaining bytes.
    bool array(size_t &count) { return read_header(0x90, 16, 0xdc, 2, count); }
    bool map(size_t &count) { return read_header(0x80, 16, 0xde, 2, count); }

    // The bytes are not validated as UTF-8.
    bool string(std::string_view &value) {
        size_t size;
        if (!read_header(0xa0, 32, 0xd9, 1, size)) return false;
        value = {cursor_, size};
        cursor_ += size;
        return true;
    }

    // Accepts only an integer that is not negative.
    bool unsigned_integer(uint64_t &value) {
        const int type = peek();
        if (type < 0x80) {
            value = type;
            return ++cursor_;
        }
        if (type < 0xcc || type > 0xd3) return false;
        const int width = 1 << (type & 3);
        if (!peek_payload(width, value) || (type >= 0xd0 && value >> (8 * width - 1))) return false;
        return cursor_ += 1 + width;
    }

    // A float, or an integer that is not negative.
    bool number(double &value) {
        uint64_t bits;
        if (peek() == 0xcb && peek_payload(8, bits)) {
            value = bit_cast<double>(bits);
            cursor_ += 9;
            return true;
        }
        if (peek() == 0xca && peek_payload(4, bits)) {
            value = bit_cast<float>(uint32_t(bits));
            cursor_ += 5;
            return true;
        }
        return unsigned_integer(bits) && (value = double(bits), true);
    }

    // Skips one value of any type and depth.
    bool skip() {
        Reader probe = *this;
        for (uint64_t pending = 1; pending > 0; --pending) {
            size_t count;
            if (probe.array(count)) pending += count;
            else if (probe.map(count)) pending += 2 * count;
            else if (!probe.skip_scalar()) return false;
        }
        *this = probe;
        return true;
    }

private:
    static constexpr int END_OF_INPUT = 0x100;

    template <class To, class From>
    static To bit_cast(From bits) {
        To value;
        std::memcpy(&value, &bits, sizeof value);
        return value;
    }

    size_t remaining_size() const { return end_ - cursor_; }
    int peek() const { return cursor_ < end_ ? uint8_t(*cursor_) : END_OF_INPUT; }

    // The big-endian number after the type byte.
    bool peek_payload(int width, uint64_t &value) const {
        if (remaining_size() <= size_t(width)) return false;
        value = 0;
        for (int i = 1; i <= width; ++i) value = value << 8 | uint8_t(cursor_[i]);
        return true;
    }

    // Types from `fixed_type` contain their size. Types from `sized_type` are followed by it, in `width` to 4
    // bytes.
    bool read_header(int fixed_type, int fixed_count, int sized_type, int width, size_t &size) {
        const int type = peek();
        uint64_t value = type - fixed_type;
        if (value < uint64_t(fixed_count)) width = 0;
        else if (type < sized_type || type > sized_type + 2 / width ||
                 !peek_payload(width <<= type - sized_type, value))
            return false;
        if (value > remaining_size() - 1 - width) return false;
        size = value;
        return cursor_ += 1 + width;
    }

    bool skip_scalar() {
        const int type = peek();
        std::string_view skipped;
        uint64_t size = 0;  // After the type byte.
        if (type == END_OF_INPUT || type == 0xc1) return false;
        if (type >= 0xc4 && type <= 0xc9) {  // Binary, and extensions with their own type byte.
            const int width = 1 << (type - 0xc4) % 3;
            if (!peek_payload(width, size)) return false;
            size += width + (type >= 0xc7);
        } else if (type >= 0xca && type <= 0xd3) {
            size = 1 << (type & 3);
        } else if (type >= 0xd4 && type <= 0xd8) {
            size = 1 + (1 << (type - 0xd4));
        } else if ((type >= 0x80 && type < 0xc0) || (type >= 0xd9 && type < 0xe0)) {
            return string(skipped);
        }
        return size < remaining_size() && (cursor_ += 1 + size);
    }

    const char *cursor_, *end_;
};

// Returns the length of the first value, or 0 if it is incomplete or not MessagePack.
inline size_t skip(std::string_view bytes) {
    Reader reader(bytes);
    return reader.skip() ? reader.position() - bytes.data() : 0;
}

// A growing buffer of values, each in its shortest form, as Python's msgpack writes them.
class Writer {
public:
    Writer() = default;
    Writer(const Writer &) = delete;
    Writer &operator=(const Writer &) = delete;

    const char *data() const { return begin_; }
    size_t size() const { return cursor_ - begin_; }
    std::string_view view() const { return {begin_, size()}; }
    void truncate(size_t size) { cursor_ = begin_ + size; }
    void clear() { truncate(0); }

    void raw(std::string_view bytes) { copy(allocate(bytes.size()), bytes); }
    void nil() { write_byte(0xc0); }
    void boolean(bool value) { write_byte(0xc2 + value); }
    void array(size_t count) { count < 16 ? write_byte(0x90 + count) : write_sized(0xdc, count); }
    void map(size_t count) { count < 16 ? write_byte(0x80 + count) : write_sized(0xde, count); }

    void string(std::string_view value) {
        const size_t size = value.size();
        if (size < 32) {
            char *destination = allocate(1 + size);
            *destination = char(0xa0 + size);
            return copy(destination + 1, value);
        }
        size >> 8 ? write_sized(0xda, size) : write_typed(0xd9, 1, size);
        raw(value);
    }

    void unsigned_integer(uint64_t value) {
        if (value < 0x80) write_byte(value);
        else if (value >> 8 == 0) write_typed(0xcc, 1, value);
        else if (value >> 32 == 0) write_sized(0xcd, value);
        else write_typed(0xcf, 8, value);
    }

    void float64(double value) {
        uint64_t bits;
        std::memcpy(&bits, &value, sizeof bits);
        write_typed(0xcb, 8, bits);
    }

private:
    // Names are short, and a call to memcpy would cost more than the copy itself.
    static void copy(char *destination, std::string_view bytes) {
        const char *source = bytes.data();
        const size_t size = bytes.size();
        auto copy_overlapping = [&](size_t width) {
            std::memcpy(destination, source, width);
            std::memcpy(destination + size - width, source + size - width, width);
        };
        if (size > 16) std::memcpy(destination, source, size);
        else if (size >= 8) copy_overlapping(8);
        else if (size >= 4) copy_overlapping(4);
        else if (size >= 2) copy_overlapping(2);
        else if (size == 1) *destination = *source;
    }

    void write_byte(size_t value) { *allocate(1) = char(value); }
    void write_sized(int type, size_t size) {
        size >> 16 ? write_typed(type + 1, 4, size) : write_typed(type, 2, size);
    }

    void write_typed(int type, int width, uint64_t value) {
        char *destination = allocate(1 + width);
        *destination = char(type);
        for (int i = 1; i <= width; ++i) destination[i] = char(value >> 8 * (width - i));
    }

    char *allocate(size_t size) {
        if (size_t(end_ - cursor_) < size) grow(size);
        return (cursor_ += size) - size;
    }

    [[gnu::noinline]] void grow(size_t extra_size) {
        const size_t used = size(), capacity = 4 * used + extra_size;
        std::unique_ptr<char[]> larger(new char[capacity]);
        std::copy_n(begin_, used, larger.get());
        heap_ = std::move(larger);
        begin_ = heap_.get();
        cursor_ = begin_ + used;
        end_ = begin_ + capacity;
    }

    char inline_buffer_[2048];  // Enough for a typical single answer.
    std::unique_ptr<char[]> heap_;
    char *begin_ = inline_buffer_, *cursor_ = inline_buffer_, *end_ = inline_buffer_ + sizeof inline_buffer_;
};

}  // namespace nmmcp::wire
