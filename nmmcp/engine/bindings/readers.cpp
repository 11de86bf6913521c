// The readers, for the daemon. They wait with epoll, so only Linux has them.
#include "shared.hpp"

#ifdef __linux__
#include <nanobind/stl/shared_ptr.h>

#include "../readers/readers.hpp"
#include "fast_path.hpp"

namespace nmmcp {

using namespace readers;

namespace {

nb::bytes to_bytes(std::string_view bytes) { return nb::bytes(bytes.data(), bytes.size()); }

void publish(Readers &readers, nb::handle state, const BoundFastPath *fast_path) {
    auto release = [](void *object) { Py_DECREF((PyObject *)object); };
    readers.publish({fast_path, std::shared_ptr<void>(state.inc_ref().ptr(), release)});
}

// Returns the batch's call ID, age and state, its deferred requests, and the packed answers around them.
nb::tuple describe_unfinished_batch(const Batch &batch) {
    nb::list requests, answer_runs;
    wire::Writer run;
    run.array(batch.layout.count);
    for (const Batch::Part &part : batch.parts) {
        const std::string_view answers = part.answers;
        size_t offset = 0;
        for (const Batch::DeferredRequest deferred : part.deferred_requests) {
            run.raw(answers.substr(offset, deferred.offset - offset));
            offset = deferred.offset;
            answer_runs.append(to_bytes(run.view()));
            requests.append(to_bytes(batch.get_request(deferred.request)));
            run.clear();
        }
        run.raw(answers.substr(offset));
    }
    answer_runs.append(to_bytes(run.view()));
    const nb::handle state((PyObject *)batch.version.owner.get());
    return nb::make_tuple(batch.layout.id, get_elapsed_seconds(batch.start_time), state, requests, answer_runs);
}

nb::list take_events(Readers &readers) {
    nb::list events;
    for (const Event &event : readers.shared.events.take()) {
        const nb::object detail =
            event.batch ? nb::object(describe_unfinished_batch(*event.batch)) : to_bytes(event.bytes);
        events.append(nb::make_tuple(event.channel, int(event.kind), detail));
        if (event.kind == Event::LOST) readers.forget(event.channel);
        else if (const auto channel = readers.find(event.channel)) channel->record_bytes_consumed(event.bytes.size());
    }
    return events;
}

}  // namespace

void bind_readers(nb::module_ &module) {
    nb::class_<Channel>(module, "Channel")
        .def_ro("key", &Channel::key)
        .def("send",
             [](Channel &channel, nb::bytes bytes) { return channel.send({bytes.c_str(), bytes.size()}, true); })
        .def("long_calls", &Channel::long_calls)
        .def("cancel_searches", &Channel::cancel_searches)
        .def("set_paused", &Channel::set_paused)
        .def("get_unsent_size", &Channel::get_unsent_size)
        .def("duplicate_socket", &Channel::duplicate_socket)
        .def("end_input", &Channel::end_input)
        .def("close", &Channel::close)
        .def("abort", &Channel::abort);
    nb::class_<Readers>(module, "Readers")
        .def(nb::init<int, int, size_t, wire::Tally *>(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(),
             nb::keep_alive<1, 5>())
        .def("fileno", [](const Readers &readers) { return int(readers.shared.events.notifier); })
        .def("set_limits",
             [](Readers &readers, size_t message_bytes, int max_long_calls_per_channel) {
                 readers.max_message_bytes = message_bytes;
                 readers.shared.max_long_calls_per_channel = max_long_calls_per_channel;
             })
        .def("publish", &publish, nb::arg(), nb::arg().none())
        .def("adopt", &Readers::adopt, nb::keep_alive<0, 1>())
        .def("take_events", &take_events)
        .def("sweep", &Readers::sweep)
        .def("stop", &Readers::stop, nb::call_guard<nb::gil_scoped_release>());
}

}  // namespace nmmcp
#else
namespace nmmcp {
void bind_readers(nb::module_ &) {}
}  // namespace nmmcp
#endif
