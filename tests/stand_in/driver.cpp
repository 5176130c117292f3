// The driver API, after cuda.h.
#include "gpu.h"
#include "kernel_info.h"

struct Event {
    bool timed;
    Stream* stream = nullptr;
    uint64_t count = 0;
    Clock clock = {};
    std::shared_ptr<std::chrono::steady_clock::time_point> time = nullptr;
    bool asked = false;
};

static bool initialised;
static const size_t PAGE = sysconf(_SC_PAGESIZE);
static size_t round_up(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }
static size_t capacity() { return setting("STAND_IN_MEGABYTES", 1024) << 20; }

static size_t free_bytes() {
    size_t used = 0;
    for (auto [start, allocation] : machine.memory) used += allocation->gpu == gpu() ? allocation->size : 0;
    return capacity() - used;
}

// It ends as near to an unmapped page as its alignment allows; the gap is checked after kernels.
static char* allocate(size_t size, int owner) {
    outside_capture("memory is allocated during a capture");
    require(size > 0, "an allocation is empty");
    machine.counts[ALLOCATIONS]++;
    size_t padded = round_up(size, 256), mapped = round_up(padded, PAGE);
    char* pages = (char*)mmap(nullptr, mapped + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + PAGE;
    mprotect(pages, mapped, PROT_READ | PROT_WRITE);
    char* start = pages + mapped - padded;
    memset(start, 0xff, std::min<size_t>(size, 4 << 20));
    memset(start + size, 0xff, padded - size);
    machine.memory[start] = new Allocation{start, size, owner};
    return start;
}

static void synchronize_device(Lock& lock) {
    outside_capture("the device is synchronised during a capture");
    machine.counts[DEVICE_SYNCS]++;
    for (Stream* stream : std::vector<Stream*>(machine.streams)) {
        if (stream->gpu == gpu()) await(lock, stream, stream->issued(), stream->clock);
    }
}

static void release(Lock& lock, char* start) {
    require(machine.memory.count(start), "memory is freed twice, or was never allocated");
    synchronize_device(lock);
    Allocation* allocation = machine.memory.extract(start).mapped();
    allocation->freed = true;
    size_t mapped = round_up(allocation->size, PAGE);
    munmap(start + round_up(allocation->size, 256) - mapped - PAGE, mapped + 2 * PAGE);
}

static void check_device(int device) {
    require(initialised, "cuInit has not been called", 3);
    require(device >= 0 && device < setting("STAND_IN_GPUS", 8), "there is no such device", 101);
}

static void publish_counts(int device) {
    static bool published;
    const char* folder = getenv("STAND_IN_COUNTS");
    if (!folder || published) return;
    published = true;
    std::string path = std::string(folder) + "/" + std::to_string(device) + "-" + std::to_string(getpid());
    int file = open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644);
    require(file >= 0 && ftruncate(file, COUNTS * 8) == 0, "the counts cannot be written");
    machine.counts = (uint64_t*)mmap(nullptr, COUNTS * 8, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

API int cuGetErrorString(int status, const char** text) {
    *text = status == OUT_OF_MEMORY ? "out of memory" : status == 100 ? "no CUDA-capable device is detected" : machine.fault.c_str();
    return 0;
}
API int cuInit(unsigned flags) CALL(0, require(flags == 0, "cuInit takes no flags"); if (!setting("STAND_IN_GPUS", 8)) return 100; initialised = true)
API int cuDriverGetVersion(int* version) CALL(0, *version = 1000 * setting("STAND_IN_CUDA", 13))
API int cuDeviceGetCount(int* count) CALL(0, check_device(0); *count = setting("STAND_IN_GPUS", 8))
API int cuDeviceGet(int* device, int ordinal) CALL(0, check_device(ordinal); *device = ordinal)
API int cuDeviceGetName(char* name, int len, int device) CALL(0, check_device(device); snprintf(name, len, "Stand-in on the host, as sm_%d", architecture(device)))
API int cuDeviceGetPCIBusId(char* id, int len, int device) CALL(0, check_device(device); snprintf(id, len, "FFFF:%02X:00.0", 0xA0 + device))
API int cuDeviceCanAccessPeer(int* can, int device, int peer) CALL(0, check_device(device); check_device(peer); *can = device != peer && device / 4 == peer / 4)
API int cuDeviceTotalMem_v2(size_t* bytes, int device) CALL(0, check_device(device); *bytes = capacity())
API int cuDeviceGetAttribute(int* value, int attribute, int device) CALL(0, {
    check_device(device);
    require(attribute == 75 || attribute == 76, "this attribute is not modelled");
    *value = attribute == 75 ? architecture(device) / 10 : architecture(device) % 10;
})
API int cuDevicePrimaryCtxRetain(intptr_t* context, int device) CALL(0, check_device(device); publish_counts(device); *context = device + 1)
API int cuCtxSetCurrent(intptr_t context) CALL(0, current_gpu = context - 1)
API int cuCtxSynchronize() CALL(0, synchronize_device(lock))

API int cuMemGetInfo_v2(size_t* free, size_t* total) CALL(0, *free = free_bytes(); *total = capacity())
API int cuMemAlloc_v2(char** address, size_t size) CALL(0, if (size > free_bytes()) return OUT_OF_MEMORY; *address = allocate(size, gpu()))
API int cuMemHostAlloc(char** pointer, size_t size, unsigned) CALL(0, gpu(); *pointer = allocate(size, -1))
API int cuMemFree_v2(char* address) CALL(0, release(lock, address))
API int cuMemFreeHost(char* pointer) CALL(0, release(lock, pointer))

// Adds the use of host memory, and says whether it is pinned.
static bool pinned(std::vector<Use>& uses, const char* pointer, size_t size, bool writes) {
    Allocation* found = holding(pointer);
    if (!found) {
        outside_capture("pageable memory is copied during a capture");
        machine.counts[PAGEABLE_COPIES]++;
        return false;
    }
    require(found->gpu < 0 && pointer + size <= found->start + found->size, "a host range is not within pinned memory");
    uses.push_back({found, writes});
    return true;
}

API int cuMemcpyHtoDAsync_v2(char* to, const char* from, size_t size, Stream* stream) CALL(0, {
    std::vector<Use> uses{device_use(to, size, true)};
    if (pinned(uses, from, size, false)) submit(stream, false, uses, [=] { memcpy(to, from, size); });
    else submit(stream, false, uses, [to, staged = std::string(from, size)] { staged.copy(to, staged.size()); });
})
API int cuMemcpyDtoHAsync_v2(char* to, const char* from, size_t size, Stream* stream) CALL(0, {
    std::vector<Use> uses{device_use(from, size, false)};
    bool deferred = pinned(uses, to, size, true);
    submit(stream, false, uses, [=] { memcpy(to, from, size); });
    if (!deferred) await(lock, stream, stream->issued(), stream->clock);
})
API int cuMemcpyDtoDAsync_v2(char* to, const char* from, size_t size, Stream* stream) CALL(0, {
    require(to + size <= from || from + size <= to, "a copy overlaps itself");
    submit(stream, false, {device_use(from, size, false), device_use(to, size, true)}, [=] { memcpy(to, from, size); });
})
API int cuMemsetD32Async(unsigned* to, unsigned value, size_t count, Stream* stream)
    CALL(0, submit(stream, false, {device_use(to, 4 * count, true)}, [=] { std::fill_n(to, count, value); }))

API int cuStreamCreateWithPriority(Stream** stream, unsigned flags, int) CALL(0, {
    require(flags == 1, "a stream that orders itself with the legacy stream is not modelled");
    machine.counts[ALLOCATIONS]++;
    machine.streams.push_back(*stream = new Stream{gpu()});
})
API int cuStreamDestroy_v2(Stream*) CALL(0, gpu())
API int cuStreamSynchronize(Stream* stream) CALL(0, {
    outside_capture("a stream is synchronised during a capture");
    machine.counts[STREAM_SYNCS]++;
    await(lock, stream, stream->issued(), stream->clock);
})
API int cuStreamWaitEvent(Stream* stream, Event* event, unsigned) CALL(0, {
    issue(stream, {}, [other = event->stream, count = event->count] { return !other || advance(other, count); });
    merge(stream->clock, event->clock);
})

API int cuEventCreate(Event** event, unsigned flags) CALL(0, gpu(); machine.counts[ALLOCATIONS]++; *event = new Event{!(flags & 2)})
API int cuEventDestroy_v2(Event* event) CALL(0, delete event)
API int cuEventRecord(Event* event, Stream* stream) CALL(0, {
    auto time = std::make_shared<std::chrono::steady_clock::time_point>();
    issue(stream, {}, [time] { return *time = std::chrono::steady_clock::now() + machine.ahead, true; });
    *event = Event{event->timed, stream, stream->issued(), stream->clock, time};
})
// Only an external record becomes a node of the graph, and so holds a time after each launch.
API int cuEventRecordWithFlags(Event* event, Stream* stream, unsigned flags) CALL(0, {
    require(flags == 1 && stream->capture, "an external record is only valid within a capture", 401);
    auto time = std::make_shared<std::chrono::steady_clock::time_point>();
    stream->capture->nodes.push_back([time] { *time = std::chrono::steady_clock::now() + machine.ahead; });
    stream->capture->recorders.push_back([=](Stream* on) { *event = Event{event->timed, on, on->issued(), on->clock, time}; });
})
API int cuEventSynchronize(Event* event) CALL(0, {
    outside_capture("an event is awaited during a capture");
    if (event->stream) await(lock, event->stream, event->count, event->clock);
})
API int cuEventQuery(Event* event) CALL(0, {
    outside_capture("an event is queried during a capture");
    // Asking again is waiting.
    bool waits = event->asked;
    event->asked = true;
    if (event->stream && event->stream->done < event->count && !(waits && advance(event->stream, event->count))) return 600;
    merge(machine.host, event->clock);
})
API int cuEventElapsedTime(float* milliseconds, Event* start, Event* end) CALL(0, {
    for (Event* event : {start, end}) {
        require(event->timed && event->stream, "an event holds no time", 400);
        if (event->stream->done < event->count) return 600;
    }
    *milliseconds = std::chrono::duration<float, std::milli>(*end->time - *start->time).count();
})

API int cuStreamBeginCapture_v2(Stream* stream, int) CALL(0, {
    require(stream && !capturing, "this stream cannot begin a capture", CAPTURE_UNSUPPORTED);
    (capturing = stream)->capture = new Graph;
})
API int cuStreamEndCapture(Stream* stream, Graph** graph) {
    Lock lock(machine.mutex);
    *graph = nullptr;
    if (capturing != stream) return 908;
    Graph* captured = stream->capture;
    stream->capture = nullptr, capturing = nullptr;
    return captured->spoiled ? CAPTURE_INVALIDATED : (*graph = captured, 0);
}
using Executable = std::shared_ptr<Graph>;
API int cuGraphInstantiateWithFlags(Executable** made, Graph* graph, unsigned long long) CALL(0, machine.counts[ALLOCATIONS]++; *made = new Executable(new Graph(*graph)))
API int cuGraphDestroy(Graph* graph) CALL(0, delete graph)
API int cuGraphExecDestroy(Executable* graph) CALL(0, delete graph)
API int cuGraphUpload(Executable*, Stream* stream) CALL(0, issue(stream, {}, [] { return true; }))
API int cuGraphLaunch(Executable* graph, Stream* stream) CALL(0, {
    machine.counts[GRAPH_LAUNCHES]++;
    issue(stream, (*graph)->uses, [graph = *graph] {
        for (auto& node : graph->nodes) node();
        return true;
    });
    for (auto& record : (*graph)->recorders) record(stream);
})

// The image names its target and a shared library; see nvrtc.cpp. Machine code runs on later GPUs
// of the same major version, and PTX on all later ones.
API int cuModuleLoadData(void** module, const char* image) CALL(0, {
    int own = architecture(gpu()), target = atoi(strchr(image, '_') + 1);
    outside_capture("a module is loaded during a capture");
    require(target <= own && (image[0] == 'c' || target / 10 == own / 10), "no kernel image is available for this GPU", 209);
    require((*module = dlopen(strchr(image, ' ') + 1, RTLD_NOW)), "an image is not valid", 200);
})
API int cuModuleUnload(void*) CALL(0, synchronize_device(lock))
API int cuModuleGetFunction(void** function, void* module, const char* name) CALL(0, {
    outside_capture("a kernel is loaded during a capture");
    require((*function = dlsym(module, (std::string("kernel_") + name).c_str())), "there is no such kernel", 500);
    if (const char* path = getenv("STAND_IN_KERNELS")) {
        FILE* list = fopen(path, "a");
        fprintf(list, "%s\n", name);
        fclose(list);
    }
})

API int cuLaunchKernel(const KernelInfo* kernel, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned threads, unsigned block_y,
                       unsigned block_z, unsigned shared_bytes, Stream* stream, void** arguments, void** extra) CALL(0, {
    require(grid_x >= 1 && grid_x < 1u << 31 && grid_y >= 1 && grid_y < 65536 && grid_z >= 1 && grid_z < 65536, "a grid is out of range");
    require(threads >= 1 && threads <= 1024, "a block is out of range");
    require(block_y == 1 && block_z == 1 && !shared_bytes && !extra, "this kind of launch is not modelled");
    std::vector<std::vector<void*>> frozen;
    std::vector<Use> uses;
    for (unsigned i = 0; i < kernel->count; i++) {
        auto [size, kind] = kernel->parameters[i];
        auto& words = frozen.emplace_back((size + 7) / 8);
        memcpy(words.data(), arguments[i], size);
        for (void* word : words) {
            // A pointer within a structure is known only by its value, and is taken to be written.
            bool points = kind == ParameterInfo::STRUCTURE ? holding(word) != nullptr : kind != ParameterInfo::NUMBER && word;
            if (points) uses.push_back(device_use(word, 1, kind != ParameterInfo::READ));
        }
    }
    submit(stream, true, uses, [=]() mutable {
        std::vector<void*> values;
        for (auto& words : frozen) values.push_back(words.data());
        // No result may depend on the order of blocks, or of threads between barriers.
        static unsigned launches = getpid();
        require(kernel->run(values.data(), {grid_x, grid_y, grid_z}, threads, (launches = launches * 69069 + 1) >> 31), "some threads miss a barrier", 719);
        for (auto [allocation, writes] : uses) {
            char *start = allocation->start, *end = start + round_up(allocation->size, 256);
            require(std::all_of(start + allocation->size, end, [](char byte) { return byte == char(0xff); }), "a kernel writes past its allocation", ILLEGAL_ADDRESS);
        }
    });
})
