// Lets the host's compiler build CUDA source. The threads of a block are coroutines, which change
// over at barriers.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <type_traits>
#include <ucontext.h>
#include <utility>

#include "kernel_info.h"

#define __global__ __attribute__((visibility("hidden")))
#define __device__
#define __shared__ static

static dim3 threadIdx, blockIdx, blockDim, gridDim;

template <class T> T min(T a, T b) { return b < a ? b : a; }
template <class T> T max(T a, T b) { return a < b ? b : a; }

inline float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

inline unsigned __float_as_uint(float value) {
    unsigned bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

namespace stand_in {

struct Coroutine {
    jmp_buf place;
    bool started, at_barrier;
};

static Coroutine coroutines[1024], *running;
static jmp_buf scheduler;
static unsigned begun, ended;
static bool backwards;
static void (*body)(void**);
static void** arguments;

// Unlike swapcontext, this makes no system call.
__attribute__((noinline)) static void pause(bool at_barrier) {
    running->at_barrier = at_barrier;
    if (!_setjmp(running->place)) _longjmp(scheduler, 1);
}

static void run_threads() {
    for (;; pause(false)) {
        for (; begun < blockDim.x; ended++) {
            threadIdx.x = backwards ? blockDim.x - 1 - begun : begun;
            begun++;
            body(arguments);
        }
    }
}

// Says whether the coroutine stopped at a barrier.
__attribute__((noinline)) static bool resume(Coroutine* coroutine) {
    running = coroutine;
    if (_setjmp(scheduler)) return running->at_barrier;
    if (running->started) _longjmp(running->place, 1);
    running->started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_size = 64 << 10;
    context.uc_stack.ss_sp = malloc(context.uc_stack.ss_size);
    makecontext(&context, run_threads, 0);
    setcontext(&context);
    abort();
}

static bool run_block() {
    unsigned waiting = 0;
    for (begun = ended = 0; begun < blockDim.x;) waiting += resume(&coroutines[waiting]);
    while (waiting == blockDim.x) {
        waiting = 0;
        for (unsigned i = 0; i < blockDim.x; i++) waiting += resume(&coroutines[i]);
    }
    return waiting == 0;
}

template <class T> constexpr ParameterInfo describe() {
    if (std::is_pointer_v<T>) return {sizeof(T), std::is_const_v<std::remove_pointer_t<T>> ? ParameterInfo::READ : ParameterInfo::WRITTEN};
    return {sizeof(T), std::is_class_v<T> ? ParameterInfo::STRUCTURE : ParameterInfo::NUMBER};
}

template <auto kernel> struct Export;
template <class... T, void (*kernel)(T...)> struct Export<kernel> {
    static constexpr ParameterInfo parameters[] = {describe<T>()...};

    template <size_t... I> static void call(void** values, std::index_sequence<I...>) { kernel(*(T*)values[I]...); }

    static bool run(void** values, dim3 grid, unsigned threads, bool reversed) {
        body = [](void** values) { call(values, std::index_sequence_for<T...>()); };
        arguments = values, gridDim = grid, blockDim = {threads, 1, 1}, backwards = reversed;
        for (unsigned i = 0, count = grid.x * grid.y * grid.z; i < count; i++) {
            unsigned block = reversed ? count - 1 - i : i;
            blockIdx = {block % grid.x, block / grid.x % grid.y, block / grid.x / grid.y};
            if (!run_block()) return false;
        }
        return true;
    }

    static constexpr KernelInfo info = {sizeof...(T), parameters, run};
};

}  // namespace stand_in

inline void __syncthreads() {
    unsigned own = threadIdx.x;
    stand_in::pause(true);
    threadIdx.x = own;
}

#define EXPORT_KERNEL(name) extern "C" const KernelInfo kernel_##name = stand_in::Export<name>::info;
