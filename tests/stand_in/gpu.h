// A stand-in for NVIDIA's driver and libraries, which runs on the host. It is as unhelpful as the
// documents allow hardware to be:
// - Work runs only once something waits for it, and new memory holds NaNs.
// - Two uses of an allocation that no event orders are a fault, if either writes.
// - A graph replays the arguments that it captured; calls that a capture forbids fail.
// - Bounds are checked. Sends and receives block until they meet, and must match.
// A fault is printed, counted, and fails every later call.
//
// STAND_IN_GPUS (8), STAND_IN_MEGABYTES (1024), STAND_IN_CUDA (13), STAND_IN_CUDNN_CUDA (the same),
// STAND_IN_ARCHITECTURE (86; or a list, which the GPUs take in turn) and STAND_IN_BROKEN_CUBLAS (0)
// describe the machine. nccl.cpp and algebra.cpp have more settings.
// STAND_IN_LAUNCH_MILLISECONDS (0) is what a direct launch adds to the GPU's clock.
// With STAND_IN_SERIAL=1 a GPU runs all its streams as one queue, as CUDA promises no more.
// Each process keeps its counts in the folder STAND_IN_COUNTS, and lists the kernels that it loads
// in the file STAND_IN_KERNELS.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <dlfcn.h>
#include <fcntl.h>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <sys/mman.h>
#include <thread>
#include <unistd.h>
#include <vector>

#define API extern "C" __attribute__((visibility("default")))

inline long setting(const char* name, long fallback) {
    const char* text = getenv(name);
    return text ? atol(text) : fallback;
}

inline int architecture(int gpu) {
    std::vector<int> list;
    for (char* text = getenv("STAND_IN_ARCHITECTURE"); text && *text; text += *text == ',') list.push_back(strtol(text, &text, 10));
    return list.empty() ? 86 : list[gpu % list.size()];
}

// In the order of `Counts` in mod.rs.
enum Count { GRAPH_LAUNCHES, DIRECT_LAUNCHES, ALLOCATIONS, DEVICE_SYNCS, STREAM_SYNCS, PAGEABLE_COPIES, SENDS, RECEIVES, ABORTS, FAULTS, TRANSFER_BLOCKS, COUNTS };

struct Stream;
// For each stream, how many of its operations are known to come before.
using Clock = std::map<Stream*, uint64_t>;

struct Allocation {
    char* start;
    size_t size;
    int gpu;  // -1 for pinned host memory
    bool freed = false;
    Clock written = {}, read = {};
};

struct Use {
    Allocation* allocation;
    bool writes;
};

struct Graph {
    std::vector<std::function<void()>> nodes;
    std::vector<Use> uses;
    // Each launch calls these, as it is issued.
    std::vector<std::function<void(Stream*)>> recorders;
    bool spoiled = false;
};

struct Stream {
    int gpu;
    // Each returns false while it is blocked.
    std::deque<std::function<bool()>> queue = {};
    uint64_t done = 0;
    Clock clock = {};
    Graph* capture = nullptr;
    uint64_t issued() const { return done + queue.size(); }
};

// Never destroyed, since other threads outlive main().
struct Machine {
    std::mutex mutex;
    std::condition_variable changed;
    std::map<char*, Allocation*> memory;
    std::vector<Stream*> streams;
    std::map<int, Stream*> last_issued;
    Clock host;
    std::string fault;
    // How far the GPU's clock is ahead of the host's, by work that only poses as slow.
    std::chrono::milliseconds ahead{0};
    uint64_t* counts = new uint64_t[COUNTS]();
};
inline Machine& machine = *new Machine;
inline thread_local int current_gpu = -1;
inline thread_local Stream* capturing = nullptr;
using Lock = std::unique_lock<std::mutex>;

struct Failure {
    int status;
};

enum { INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_CONTEXT = 201, ILLEGAL_ADDRESS = 700, CAPTURE_UNSUPPORTED = 900, CAPTURE_INVALIDATED = 901 };

inline void require(bool holds, const char* rule, int status = INVALID_VALUE) {
    if (holds) return;
    if (machine.fault.empty()) {
        machine.fault = std::string("stand-in: ") + rule;
        fprintf(stderr, "%s\n", machine.fault.c_str());
    }
    machine.counts[FAULTS]++;
    throw Failure{status};
}

// Runs the body of a call. A library reports any fault as its own `failed`.
template <class Body> int guarded(int failed, Body body) {
    Lock lock(machine.mutex);
    try {
        if (!machine.fault.empty()) throw Failure{ILLEGAL_ADDRESS};
        return body(lock);
    } catch (Failure failure) {
        return failed ? failed : failure.status;
    }
}
#define CALL(failed, ...) { return guarded(failed, [&]([[maybe_unused]] Lock& lock) -> int { __VA_ARGS__; return 0; }); }

inline int gpu() {
    require(current_gpu >= 0, "this thread has no current context", INVALID_CONTEXT);
    return current_gpu;
}

inline void outside_capture(const char* rule) {
    if (capturing) capturing->capture->spoiled = true;
    require(!capturing, rule, CAPTURE_UNSUPPORTED);
}

inline Allocation* holding(const void* pointer) {
    auto after = machine.memory.upper_bound((char*)pointer);
    if (after == machine.memory.begin()) return nullptr;
    Allocation* found = std::prev(after)->second;
    return (char*)pointer < found->start + found->size ? found : nullptr;
}

inline Use device_use(const void* pointer, size_t bytes, bool writes) {
    Allocation* found = holding(pointer);
    require(found && found->gpu == gpu(), "an address is not in this GPU's memory", ILLEGAL_ADDRESS);
    require((char*)pointer + bytes <= found->start + found->size, "a range runs past its allocation", ILLEGAL_ADDRESS);
    return {found, writes};
}

inline void merge(Clock& into, const Clock& from) {
    for (auto [stream, count] : from) into[stream] = std::max(into[stream], count);
}

// Runs the first `count` operations of a stream, as far as they are not blocked.
inline bool advance(Stream* stream, uint64_t count) {
    for (; stream->done < count; stream->done++, stream->queue.pop_front()) {
        if (!stream->queue.front()()) return false;
    }
    return true;
}

inline void await(Lock& lock, Stream* stream, uint64_t count, Clock clock) {
    while (!advance(stream, count)) {
        machine.changed.wait(lock);
        if (!machine.fault.empty()) throw Failure{ILLEGAL_ADDRESS};
    }
    merge(machine.host, clock);
}

inline void issue(Stream* stream, const std::vector<Use>& uses, std::function<bool()> operation) {
    require(stream, "the legacy stream cannot be captured and orders itself with others");
    require(stream->gpu == gpu(), "a stream belongs to another context", INVALID_CONTEXT);
    require(!stream->capture, "an event, graph or transfer within a capture is not modelled", CAPTURE_UNSUPPORTED);
    static bool serial = setting("STAND_IN_SERIAL", 0);
    Stream*& last = machine.last_issued[stream->gpu];
    if (serial && last && last != stream) stream->queue.push_back([before = last, count = last->issued()] { return advance(before, count); });
    last = stream;
    stream->queue.push_back(std::move(operation));
    merge(stream->clock, machine.host);
    stream->clock[stream] = stream->issued();
    auto follows = [&](const Clock& earlier) {
        return std::all_of(earlier.begin(), earlier.end(), [&](auto entry) { return stream->clock[entry.first] >= entry.second; });
    };
    for (auto [allocation, writes] : uses) {
        require(!allocation->freed, "a graph uses memory that was freed", ILLEGAL_ADDRESS);
        require(follows(allocation->written) && (!writes || follows(allocation->read)), "two streams use the same memory with no event between them");
        (writes ? allocation->written : allocation->read)[stream] = stream->issued();
    }
}

// Work that can be captured. `kernel` says whether it counts as a launch.
inline void submit(Stream* stream, bool kernel, const std::vector<Use>& uses, std::function<void()> work) {
    if (stream && stream->capture) {
        stream->capture->nodes.push_back(work);
        stream->capture->uses.insert(stream->capture->uses.end(), uses.begin(), uses.end());
        return;
    }
    machine.counts[DIRECT_LAUNCHES] += kernel;
    static std::chrono::milliseconds launch(setting("STAND_IN_LAUNCH_MILLISECONDS", 0));
    issue(stream, uses, [=] { return machine.ahead += kernel * launch, work(), true; });
}
