// NCCL, after nccl.h, for non-blocking communicators of two ranks.
//
// When a transfer reaches the head of its stream it tells the peer, and blocks until it hears of
// the peer's. Hearing first counts as something waiting. A dead peer raises no error, as on one host.
#include <sys/socket.h>
#include <sys/un.h>

#include "gpu.h"

enum { NCCL_INVALID_USAGE = 5, NCCL_IN_PROGRESS = 7 };

struct UniqueId {
    char name[128];
};

struct Config {
    size_t size;
    unsigned magic, version;
    int blocking;
};

struct Offer {
    size_t count;
    int sends, gpu;
};

struct Communicator {
    int gpu, rank, socket = -1;
    bool connected = false, aborted = false;
    // A call's work reaches the stream only once its state has been asked for.
    std::function<void()> unfinished = nullptr;
    std::deque<std::pair<Stream*, uint64_t>> posted = {};
    std::deque<std::pair<Offer, std::vector<float>>> heard = {};
};

static void tell(int socket, const void* bytes, size_t size) {
    for (ssize_t sent; size && (sent = send(socket, bytes, size, MSG_NOSIGNAL)) > 0; size -= sent) bytes = (char*)bytes + sent;
}

static bool hear(int socket, void* bytes, size_t size) { return !size || recv(socket, bytes, size, MSG_WAITALL) == ssize_t(size); }

static int meet(UniqueId id, int rank) {
    sockaddr_un address{AF_UNIX, {}};
    memcpy(address.sun_path + 1, id.name, 64);
    int own = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (rank == 1) {
        while (connect(own, (sockaddr*)&address, sizeof address) != 0) usleep(1000);
        return own;
    }
    return bind(own, (sockaddr*)&address, sizeof address) == 0 && listen(own, 1) == 0 ? accept4(own, nullptr, nullptr, SOCK_CLOEXEC) : -1;
}

static void listen_to_peer(Communicator* comm, UniqueId id) {
    Offer offer{0, 0, comm->gpu};
    int socket = meet(id, comm->rank);
    tell(socket, &offer, sizeof offer);
    if (!hear(socket, &offer, sizeof offer)) return;
    guarded(1, [&](Lock&) {
        require(offer.gpu != comm->gpu, "two ranks are on one GPU");
        return comm->socket = socket, comm->connected = true;
    });
    while (hear(socket, &offer, sizeof offer)) {
        std::vector<float> values(offer.sends ? offer.count : 0);
        if (!hear(socket, values.data(), 4 * values.size())) return;
        Lock lock(machine.mutex);
        comm->heard.emplace_back(offer, std::move(values));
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

static int transfer(bool sends, float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream) {
    require(comm->connected && !comm->unfinished && !comm->aborted, "a communicator is used before its last call has ended");
    require(type == 7 && peer == 1 - comm->rank, "a transfer has the wrong type or peer");
    Use use = device_use(values, 4 * count, !sends);
    comm->unfinished = [=] {
        machine.counts[sends ? SENDS : RECEIVES]++;
        issue(stream, {use}, [=, offered = false]() mutable {
            if (comm->aborted) return true;
            if (!offered) {
                Offer offer{count, sends, comm->gpu};
                tell(comm->socket, &offer, sizeof offer);
                tell(comm->socket, values, sends ? 4 * count : 0);
                offered = true;
            }
            if (comm->heard.empty()) return false;
            auto& [theirs, received] = comm->heard.front();
            require(theirs.sends != sends, "deadlock: both ranks send, or both receive");
            require(theirs.count == count, "a send and its receive differ in size");
            std::copy(received.begin(), received.end(), values);
            comm->heard.pop_front();
            comm->posted.pop_front();
            machine.changed.notify_all();
            return true;
        });
        comm->posted.emplace_back(stream, stream->issued());
        machine.changed.notify_all();
    };
    return NCCL_IN_PROGRESS;
}

API const char* ncclGetErrorString(int) { return "invalid usage"; }
API const char* ncclGetLastError(Communicator*) { return machine.fault.c_str(); }
API int ncclGetVersion(int* version) { return *version = 22700, 0; }
API int ncclGetUniqueId(UniqueId* id) {
    *id = {};
    snprintf(id->name, 64, "stand-in-%d-%lld", getpid(), (long long)std::chrono::steady_clock::now().time_since_epoch().count());
    return 0;
}
API int ncclCommInitRankConfig(Communicator** comm, int ranks, UniqueId id, int rank, Config* config) CALL(NCCL_INVALID_USAGE, {
    require(ranks == 2 && (rank == 0 || rank == 1), "only two ranks are modelled");
    require(config && config->size >= sizeof(Config) && config->magic == 0xcafebeef && config->version >= 21400, "a configuration is not initialised");
    require(config->blocking == 0, "a blocking communicator cannot be aborted safely");
    *comm = new Communicator{gpu(), rank};
    std::thread(listen_to_peer, *comm, id).detach();
    std::thread(serve_peer, *comm).detach();
    return NCCL_IN_PROGRESS;
})
API int ncclCommGetAsyncError(Communicator* comm, int* status) CALL(NCCL_INVALID_USAGE, {
    require(!comm->aborted, "a communicator is used after its abort");
    *status = comm->connected && !comm->unfinished ? 0 : NCCL_IN_PROGRESS;
    if (auto finish = std::move(comm->unfinished)) comm->unfinished = nullptr, finish();
})
API int ncclSend(float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream)
    CALL(NCCL_INVALID_USAGE, return transfer(true, values, count, type, peer, comm, stream))
API int ncclRecv(float* values, size_t count, int type, int peer, Communicator* comm, Stream* stream)
    CALL(NCCL_INVALID_USAGE, return transfer(false, values, count, type, peer, comm, stream))
API int ncclCommAbort(Communicator* comm) CALL(NCCL_INVALID_USAGE, machine.counts[ABORTS]++; comm->aborted = true; machine.changed.notify_all())
