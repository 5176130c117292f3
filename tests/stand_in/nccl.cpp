// NCCL, after nccl.h, init.cc and group.cc, for non-blocking communicators of two ranks.
//
// When a transfer reaches the head of its stream it tells the peer, and blocks until it hears of
// the peer's. Hearing first counts as something waiting. A peer that has died or failed raises no
// error, as on one host.
//
// STAND_IN_NCCL (23203) is the version. On the GPU STAND_IN_NCCL_FAILS_ON, the step
// STAND_IN_NCCL_FAILS_AT fails: see `Step`. STAND_IN_NO_NUMA=1 is a container in which cuMem cannot
// allocate host memory.
#include <atomic>
#include <climits>
#include <sys/socket.h>
#include <sys/un.h>

#include "gpu.h"

enum { NCCL_CUDA_ERROR = 1, NCCL_SYSTEM_ERROR = 2, NCCL_INVALID_USAGE = 5, NCCL_IN_PROGRESS = 7 };
enum Step { MAKING_AN_ID, INITIALISING, CONNECTING };

static long nccl_version() { return setting("STAND_IN_NCCL", 23203); }
static const char* last_warning = "";

static int outcome(Step step, int gpu) {
    if (gpu == setting("STAND_IN_NCCL_FAILS_ON", -1) && step == setting("STAND_IN_NCCL_FAILS_AT", INITIALISING))
        return last_warning = step == CONNECTING ? "no room in /dev/shm" : "no socket interface found", NCCL_SYSTEM_ERROR;
    // It is the default from 2.24, and from 2.26.5 NCCL tries it before it relies on it.
    bool relies_on_cumem = setting("NCCL_CUMEM_HOST_ENABLE", nccl_version() >= 22400) && nccl_version() < 22605;
    if (step == CONNECTING && relies_on_cumem && setting("STAND_IN_NO_NUMA", 0))
        return last_warning = "Cuda failure 1 'invalid argument'", NCCL_CUDA_ERROR;
    return 0;
}

struct UniqueId {
    char name[128];
};

// NCCL copies `size` bytes over these defaults.
struct Config {
    size_t size;
    unsigned magic, version;
    int blocking = INT_MIN, cluster = INT_MIN, least_blocks = INT_MIN, most_blocks = INT_MIN;
    const char* network = nullptr;
    int split_share = INT_MIN, traffic_class = INT_MIN;
};

struct Offer {
    size_t count;
    enum { RECEIVES, SENDS, CONNECTS } kind;
    int gpu;
};

struct Communicator;
// What a thread keeps of its last group of calls. Before 2.26.2, a job in the background works on
// this state itself, and leaves it dangling until the job is retired.
struct Group {
    Communicator* unretired = nullptr;
};
static thread_local Group* own_group = new Group;

struct Communicator {
    int gpu, rank, socket = -1, result = 0;
    bool met = false;
    std::atomic<bool> aborted = false;
    // A connection is made for each direction on its first use, and needs the peer.
    bool connected[2] = {};
    int peer_connections = 0;
    // Gives its result once it can end. It makes progress only when its state is asked for.
    std::function<int()> job = nullptr;
    Group* group = nullptr;
    std::deque<std::pair<Stream*, uint64_t>> posted = {};
    std::deque<std::pair<Offer, std::vector<float>>> heard = {};
};

static void tell(int socket, const void* bytes, size_t size) {
    for (ssize_t sent; size && (sent = send(socket, bytes, size, MSG_NOSIGNAL)) > 0; size -= sent) bytes = (char*)bytes + sent;
}

static bool hear(int socket, void* bytes, size_t size) { return !size || recv(socket, bytes, size, MSG_WAITALL) == ssize_t(size); }

static int meet(Communicator* comm, UniqueId id) {
    sockaddr_un address{AF_UNIX, {}};
    memcpy(address.sun_path + 1, id.name, 64);
    int own = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (comm->rank == 1) {
        while (!comm->aborted && connect(own, (sockaddr*)&address, sizeof address) != 0) usleep(1000);
        return own;
    }
    return bind(own, (sockaddr*)&address, sizeof address) == 0 && listen(own, 1) == 0 ? accept4(own, nullptr, nullptr, SOCK_CLOEXEC) : -1;
}

static void listen_to_peer(Communicator* comm, UniqueId id) {
    Offer offer{0, Offer::CONNECTS, comm->gpu};
    int socket = meet(comm, id);
    tell(socket, &offer, sizeof offer);
    if (!hear(socket, &offer, sizeof offer)) return;
    guarded(1, [&](Lock&) {
        require(offer.gpu != comm->gpu, "two ranks are on one GPU");
        return comm->socket = socket, comm->met = true;
    });
    while (hear(socket, &offer, sizeof offer)) {
        std::vector<float> values(offer.kind == Offer::SENDS ? offer.count : 0);
        if (!hear(socket, values.data(), 4 * values.size())) return;
        Lock lock(machine.mutex);
        if (offer.kind == Offer::CONNECTS) comm->peer_connections++;
        else comm->heard.emplace_back(offer, std::move(values));
        machine.changed.notify_all();
    }
}

// Runs what the peer waits for, even while the process itself sleeps.
static void serve_peer(Communicator* comm) {
    guarded(1, [&](Lock& lock) {
        while (!comm->aborted) {
            bool wanted = !comm->heard.empty() && !comm->posted.empty();
            if (wanted && advance(comm->posted.front().first, comm->posted.front().second)) continue;
            machine.changed.wait(lock);
        }
        return 0;
    });
    machine.changed.notify_all();
}

static void retire(Communicator* comm) {
    if (comm->group) comm->group->unretired = nullptr;
    comm->group = nullptr;
}

// ncclCommEnsureReady, with which most calls begin. ncclCommGetAsyncError does not.
static void ensure_ready(Communicator* comm) {
    require(!comm->aborted && !comm->job && !comm->result, "a communicator is used before its last call has succeeded");
    retire(comm);
}

static void begin_group() { require(!own_group->unretired, "segmentation fault: NCCL follows the dangling list of this thread's last group"); }

static int in_background(Communicator* comm, std::function<int()> job) {
    comm->job = job;
    if (nccl_version() < 22602) (comm->group = own_group)->unretired = comm;
    return NCCL_IN_PROGRESS;
}

static void launch_transfer(bool sends, float* values, size_t count, Communicator* comm, Stream* stream, Use use) {
    machine.counts[sends ? SENDS : RECEIVES]++;
    Offer offer{count, sends ? Offer::SENDS : Offer::RECEIVES, comm->gpu};
    issue(stream, {use}, [=, offered = false]() mutable {
        if (comm->aborted) return true;
        if (!offered) {
            tell(comm->socket, &offer, sizeof offer);
            tell(comm->socket, values, sends ? 4 * count : 0);
            offered = true;
        }
        if (comm->heard.empty()) return false;
        auto& [theirs, received] = comm->heard.front();
        require(theirs.kind != offer.kind, "deadlock: both ranks send, or both receive");
        require(theirs.count == count, "a send and its receive differ in size");
        std::copy(received.begin(), received.end(), values);
        comm->heard.pop_front();
        comm->posted.pop_front();
        machine.changed.notify_all();
        return true;
    });
    comm->posted.emplace_back(stream, stream->issued());
    machine.changed.notify_all();
}

static int transfer(bool sends, float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream) {
    ensure_ready(comm);
    begin_group();
    require(type == 7 && peer == 1 - comm->rank, "a transfer has the wrong type or peer");
    auto launch = [=, use = device_use(values, 4 * count, !sends)] { return launch_transfer(sends, values, count, comm, stream, use), 0; };
    // Up to 2.21, only a group that has to connect runs in the background.
    if (comm->connected[sends]) return nccl_version() < 22200 ? launch() : in_background(comm, launch);
    if (int error = outcome(CONNECTING, comm->gpu)) return in_background(comm, [=] { return error; });
    Offer offer{0, Offer::CONNECTS, comm->gpu};
    tell(comm->socket, &offer, sizeof offer);
    comm->connected[sends] = true;
    return in_background(comm, [=] { return comm->peer_connections < comm->connected[0] + comm->connected[1] ? NCCL_IN_PROGRESS : launch(); });
}

API const char* ncclGetErrorString(int status) { return status == NCCL_CUDA_ERROR ? "unhandled cuda error" : status == NCCL_SYSTEM_ERROR ? "unhandled system error" : "invalid usage"; }
API const char* ncclGetLastError(Communicator*) { return machine.fault.empty() ? last_warning : machine.fault.c_str(); }
API int ncclGetVersion(int* version) { return *version = nccl_version(), 0; }
API int ncclGetUniqueId(UniqueId* id) {
    *id = {};
    snprintf(id->name, 64, "stand-in-%d-%lld", getpid(), (long long)std::chrono::steady_clock::now().time_since_epoch().count());
    return outcome(MAKING_AN_ID, current_gpu);
}
API int ncclCommInitRankConfig(Communicator** made, int ranks, UniqueId id, int rank, const Config* given) CALL(NCCL_INVALID_USAGE, {
    require(ranks == 2 && (rank == 0 || rank == 1), "only two ranks are modelled");
    Config config{};
    memcpy((void*)&config, given, std::min(given->size, sizeof config));
    require(config.magic == 0xcafebeef && config.version >= 21700, "a configuration is not initialised");
    require(config.blocking == 0, "a blocking communicator cannot be aborted safely");
    for (int blocks : {config.least_blocks, config.most_blocks}) require(blocks == INT_MIN || blocks > 0, "minCTAs or maxCTAs is not positive");
    require(config.least_blocks <= config.most_blocks, "minCTAs is above maxCTAs");
    require(config.cluster == INT_MIN && !config.network && config.split_share == INT_MIN && config.traffic_class == INT_MIN, "this configuration is not modelled");
    machine.counts[TRANSFER_BLOCKS] = config.most_blocks == INT_MIN ? 32 : config.most_blocks;
    begin_group();
    Communicator* comm = *made = new Communicator{gpu(), rank};
    if (int error = outcome(INITIALISING, comm->gpu)) return in_background(comm, [=] { return error; });
    std::thread(listen_to_peer, comm, id).detach();
    std::thread(serve_peer, comm).detach();
    return in_background(comm, [=] { return comm->met ? 0 : NCCL_IN_PROGRESS; });
})
API int ncclCommGetAsyncError(Communicator* comm, int* status) CALL(NCCL_INVALID_USAGE, {
    require(!comm->aborted, "a communicator is used after its abort");
    *status = comm->job ? NCCL_IN_PROGRESS : comm->result;
    if (comm->job && (comm->result = comm->job()) != NCCL_IN_PROGRESS) comm->job = nullptr;
})
API int ncclCommCount(Communicator* comm, int* ranks) CALL(NCCL_INVALID_USAGE, ensure_ready(comm); *ranks = 2)
API int ncclSend(float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream)
    CALL(NCCL_INVALID_USAGE, return transfer(true, values, count, type, peer, comm, stream))
API int ncclRecv(float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream)
    CALL(NCCL_INVALID_USAGE, return transfer(false, values, count, type, peer, comm, stream))
API int ncclCommAbort(Communicator* comm) {
    // A job that has not succeeded takes a while to give up.
    if (comm->result) usleep(100000);
    Lock lock(machine.mutex);
    machine.counts[ABORTS]++;
    comm->aborted = true;
    retire(comm);
    machine.changed.notify_all();
    return 0;
}
