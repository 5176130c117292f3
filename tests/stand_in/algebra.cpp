// cuBLAS and cuDNN, after cublas_api.h, cudnn_ops.h and cudnn_cnn.h, as plain loops.
//
// STAND_IN_CUDNN (91200) is cuDNN's version. The rest is about Winograd's algorithm, which its
// heuristics like best: STAND_IN_WINOGRAD_MEGABYTES (0) adds to its workspace, and with
// STAND_IN_WINOGRAD_REFUSES=1 it is offered and then does not run. STAND_IN_SLOW_WINOGRAD=1 makes it
// the slowest, and -1 the fastest of those that are deterministic.
// With STAND_IN_NO_BF16=1, cuDNN has no deterministic algorithm for bf16 tensors.
#include "gpu.h"

// The bits of a factor's mantissa. The two short forms came with Ampere.
enum Mantissa { F32 = 23, TF32 = 10, BF16 = 7 };

// To the nearest, and a tie to the even one.
static float rounded(float value, Mantissa kept) {
    if (kept == F32 || !std::isfinite(value)) return value;
    int exponent;
    double fraction = std::frexp(value, &exponent);
    return std::ldexp(std::nearbyint(std::ldexp(fraction, kept + 1)), exponent - kept - 1);
}

// With a beta of 0 the old value is not read.
static void blend(float& old, float alpha, double sum, float beta) { old = alpha * sum + (beta == 0 ? 0 : beta * old); }

struct Library {
    int gpu;
    Stream* stream = nullptr;
    char* workspace = nullptr;
    int math = 0;
};

enum { CUBLAS_FAILED = 13, CUDNN_FAILED = 5000, CUDNN_NOT_SUPPORTED = 3000 };

API const char* cublasGetStatusString(int) { return machine.fault.c_str(); }
API int cublasGetProperty(int property, int* value) { return *value = property == 0 ? setting("STAND_IN_CUDA", 13) : 0, 0; }
API int cublasCreate_v2(Library** handle) CALL(CUBLAS_FAILED, *handle = new Library{gpu()})
API int cublasDestroy_v2(Library* handle) CALL(CUBLAS_FAILED, delete handle)
API int cublasSetStream_v2(Library* handle, Stream* stream) CALL(CUBLAS_FAILED, handle->stream = stream; handle->workspace = nullptr)
API int cublasSetMathMode(Library* handle, int math) CALL(CUBLAS_FAILED, handle->math = math)
API int cublasSetWorkspace_v2(Library* handle, char* workspace, size_t size) CALL(CUBLAS_FAILED, {
    require((uintptr_t)workspace % 256 == 0, "cuBLAS's workspace is not aligned");
    device_use(handle->workspace = workspace, size, true);
})

enum { COMPUTE_32F = 68, COMPUTE_32F_FAST_16BF = 75, GEMM_DEFAULT = -1 };

// Column-major. The results of a batch must not overlap. It rounds as far as it is allowed to.
API int cublasGemmStridedBatchedEx(Library* handle, int turn_a, int turn_b, int m, int n, int k, const float* alpha, const float* a, int type_a,
                                   int lda, long long step_a, const float* b, int type_b, int ldb, long long step_b, const float* beta, float* c,
                                   int type_c, int ldc, long long step_c, int batch, int compute, int algorithm) CALL(CUBLAS_FAILED, {
    bool ampere = architecture(handle->gpu) >= 80;
    require(!type_a && !type_b && !type_c && algorithm == GEMM_DEFAULT, "a product's types or algorithm are not modelled");
    require(compute == COMPUTE_32F || (compute == COMPUTE_32F_FAST_16BF && ampere), "this GPU lacks a product's compute type");
    auto matrices = [&](const float* values, bool turned, int rows, int columns, int stride, long long step, bool writes) {
        if (turned) std::swap(rows, columns);
        require(rows > 0 && columns > 0 && batch > 0 && stride >= rows && step >= 0, "a leading dimension is too small");
        size_t extent = size_t(columns - 1) * stride + rows;
        bool apart = batch == 1 || size_t(step) >= extent || (step >= rows && (batch - 1) * step + rows <= stride);
        require(!writes || apart, "the results of a batch overlap");
        return device_use(values, 4 * ((batch - 1) * step + extent), writes);
    };
    std::vector<Use> uses{matrices(a, turn_a, m, k, lda, step_a, false), matrices(b, turn_b, k, n, ldb, step_b, false), matrices(c, false, m, n, ldc, step_c, true)};
    if (handle->workspace) uses.push_back(device_use(handle->workspace, 1, true));
    else outside_capture("cuBLAS allocates a workspace during a capture");
    Mantissa kept = compute == COMPUTE_32F_FAST_16BF ? BF16 : handle->math == 3 && ampere ? TF32 : F32;
    submit(handle->stream, true, uses, [=, alpha = *alpha * (1 + setting("STAND_IN_BROKEN_CUBLAS", 0)), beta = *beta] {
        for (size_t at = 0; at < size_t(batch) * n * m; at++) {
            size_t i = at % m, j = at / m % n, item = at / m / n;
            const float *left = a + item * step_a, *right = b + item * step_b;
            double sum = 0;
            for (size_t l = 0; l < size_t(k); l++)
                sum += double(rounded(left[turn_a ? l + i * lda : i + l * lda], kept)) * rounded(right[turn_b ? j + l * ldb : l + j * ldb], kept);
            blend(c[item * step_c + i + j * ldc], alpha, sum, beta);
        }
    });
})
API int cublasSgemmStridedBatched(Library* handle, int turn_a, int turn_b, int m, int n, int k, const float* alpha, const float* a, int lda,
                                  long long step_a, const float* b, int ldb, long long step_b, const float* beta, float* c, int ldc,
                                  long long step_c, int batch) {
    return cublasGemmStridedBatchedEx(handle, turn_a, turn_b, m, n, k, alpha, a, 0, lda, step_a, b, 0, ldb, step_b, beta, c, 0, ldc, step_c, batch,
                                      COMPUTE_32F, GEMM_DEFAULT);
}
API int cublasSgemm_v2(Library* handle, int turn_a, int turn_b, int m, int n, int k, const float* alpha, const float* a, int lda,
                       const float* b, int ldb, const float* beta, float* c, int ldc) {
    return cublasSgemmStridedBatched(handle, turn_a, turn_b, m, n, k, alpha, a, lda, 0, b, ldb, 0, beta, c, ldc, 0, 1);
}

// A tensor, or a filter with n outputs.
struct Tensor {
    bool filter, channels_last = false;
    int n = 0, c = 0, h = 0, w = 0;
    bool bf16 = false;
    size_t len() const { return size_t(n) * c * h * w; }
    size_t bytes() const { return len() * (bf16 ? 2 : 4); }
    float get(const float* values, size_t i) const {
        float value = 0;
        if (!bf16) return values[i];
        return memcpy((char*)&value + 2, (const char*)values + 2 * i, 2), value;
    }
    void set(float* values, size_t i, float value) const {
        if (!bf16) return void(values[i] = value);
        value = rounded(value, BF16);
        memcpy((char*)values + 2 * i, (char*)&value + 2, 2);
    }
    size_t at(size_t i, int y, int x) const { return channels_last ? ((i * h + y) * w + x) * c : (i * c * h + y) * w + x; }
    size_t channel_step() const { return channels_last ? 1 : size_t(h) * w; }
};

struct Convolution {
    int pad[2], stride[2], dilation[2], mode, math = 0, groups = 1;
    // Of the passes and algorithms that have run outside a capture.
    int warm = 0;
};

struct Rating {
    int algorithm, status;
    float time;
    size_t memory;
    int deterministic, math, reserved[3];
};

enum Pass { FORWARD, DATA, FILTER };

struct Problem {
    Pass pass;
    Tensor x, w, y;
    Convolution conv;
    bool ampere = architecture(gpu()) >= 80;

    Problem(Pass pass, Tensor* x, Tensor* w, Convolution* conv, Tensor* y) : pass(pass), x(*x), w(*w), y(*y), conv(*conv) {
        require(!x->filter && w->filter && !y->filter, "descriptors are in the wrong order");
        require(x->bf16 == w->bf16 && x->bf16 == y->bf16, "a convolution's tensors differ in type");
        require(!x->bf16 || (ampere && conv->math == 1), "a convolution in bf16 gets no tensor cores");
        auto size = [&](int axis, int input, int taps) { return 1 + (input + 2 * conv->pad[axis] - ((taps - 1) * conv->dilation[axis] + 1)) / conv->stride[axis]; };
        require(x->n == y->n && x->c == w->c * conv->groups && y->c == w->n && w->n % conv->groups == 0 && y->h == size(0, x->h, w->h) && y->w == size(1, x->w, w->w), "a convolution's shapes disagree");
    }

    // The non-fused one, for small dense filters. The backward passes' algorithm 0 uses atomics.
    int winograd() const { return pass == FORWARD ? 7 : 5; }
    bool suits_winograd() const { return w.h == 3 && w.w == 3 && conv.stride[0] * conv.stride[1] * conv.dilation[0] * conv.dilation[1] * conv.groups == 1; }
    bool supports(int algorithm) const {
        if (x.bf16) return algorithm <= 1 && !(setting("STAND_IN_NO_BF16", 0) && deterministic(algorithm));
        return algorithm == 0 || algorithm == 1 || (algorithm == winograd() && suits_winograd());
    }
    bool deterministic(int algorithm) const { return pass == FORWARD || algorithm != 0; }
    size_t workspace(int algorithm) const {
        if (algorithm == winograd()) return 4 * (x.len() + y.len()) + (setting("STAND_IN_WINOGRAD_MEGABYTES", 0) << 20);
        return algorithm == 1 ? 4 * w.len() + 2 : 0;
    }

    void rate(int wanted, int* found, Rating* ratings) const {
        outside_capture("an algorithm is chosen during a capture");
        int order[] = {2, pass == FORWARD ? winograd() : 0, pass == FORWARD ? 1 : winograd(), pass != FORWARD};
        for (*found = 0; *found < std::min(wanted, 4); ++*found) {
            int a = order[*found];
            ratings[*found] = {a, supports(a) ? 0 : CUDNN_NOT_SUPPORTED, -1, workspace(a), deterministic(a), conv.math, {}};
        }
    }

    // values are x, w and y; the pass's own is written.
    void compute(float* const values[3], float alpha, float beta, float noise) const {
        int out = pass == FORWARD ? 2 : pass == DATA ? 0 : 1;
        size_t lens[] = {x.len(), w.len(), y.len()}, xs = x.channel_step(), ws = w.channel_step(), ys = y.channel_step();
        const Tensor forms[] = {x, w, y};
        std::vector<double> t[3];
        for (int i = 0; i < 3; i++) {
            t[i].resize(lens[i]);
            for (size_t j = 0; j < lens[i] && i != out; j++) t[i][j] = rounded(forms[i].get(values[i], j), conv.math != 3 && ampere ? TF32 : F32);
        }
        for (int i = 0; i < y.n * y.h * y.w; i++) {
            int n = i / y.w / y.h, p = i / y.w % y.h, q = i % y.w;
            for (int tap = 0; tap < w.h * w.w; tap++) {
                int r = tap / w.w, s = tap % w.w;
                int row = p * conv.stride[0] - conv.pad[0] + (conv.mode ? r : w.h - 1 - r) * conv.dilation[0];
                int column = q * conv.stride[1] - conv.pad[1] + (conv.mode ? s : w.w - 1 - s) * conv.dilation[1];
                if (row < 0 || row >= x.h || column < 0 || column >= x.w) continue;
                for (int k = 0; k < y.c; k++) {
                    double *in = &t[0][x.at(n, row, column) + k / (y.c / conv.groups) * w.c * xs], *weight = &t[1][w.at(k, r, s)], result = t[2][y.at(n, p, q) + k * ys];
                    if (pass == FORWARD) for (int c = 0; c < w.c; c++) result += in[c * xs] * weight[c * ws];
                    if (pass == DATA) for (int c = 0; c < w.c; c++) in[c * xs] += weight[c * ws] * result;
                    if (pass == FILTER) for (int c = 0; c < w.c; c++) weight[c * ws] += in[c * xs] * result;
                    t[2][y.at(n, p, q) + k * ys] = result;
                }
            }
        }
        for (size_t j = 0; j < lens[out]; j++) {
            float value = forms[out].get(values[out], j);
            blend(value, alpha, t[out][j] * (1.0 + noise), beta);
            forms[out].set(values[out], j, value);
        }
    }

    int run(Library* handle, Convolution* original, int algorithm, float alpha, float beta, float* xv, float* wv, float* yv, char* room, size_t size) const {
        if (!supports(algorithm) || (algorithm == winograd() && setting("STAND_IN_WINOGRAD_REFUSES", 0))) return CUDNN_NOT_SUPPORTED;
        if (!(original->warm >> (8 * pass + algorithm) & 1)) outside_capture("cuDNN loads a kernel during a capture");
        original->warm |= 1 << (8 * pass + algorithm);
        require(size >= workspace(algorithm), "cuDNN's workspace is too small");
        require((uintptr_t(xv) | uintptr_t(wv) | uintptr_t(yv) | uintptr_t(room)) % 16 == 0, "cuDNN gets a pointer that is not aligned");
        std::vector<Use> uses{device_use(xv, x.bytes(), pass == DATA), device_use(wv, w.bytes(), pass == FILTER), device_use(yv, y.bytes(), pass == FORWARD)};
        if (size) uses.push_back(device_use(room, size, true));
        submit(handle->stream, true, uses, [=, problem = *this] {
            std::fill_n(room, std::min<size_t>(size, 1 << 20), char(0xff));
            float* values[] = {xv, wv, yv};
            // Each algorithm rounds in a way of its own.
            problem.compute(values, alpha, beta, !problem.deterministic(algorithm) ? getpid() % 97 * 1e-7 : algorithm == problem.winograd() ? 3e-8 : 0);
            long slow = setting("STAND_IN_SLOW_WINOGRAD", 0);
            if (slow && problem.deterministic(algorithm) && (slow > 0) == (algorithm == problem.winograd())) machine.ahead += std::chrono::seconds(1);
        });
        return 0;
    }
};

static void describe(Tensor* tensor, bool filter, int format, int type, int n, int c, int h, int w) {
    require(tensor->filter == filter && (format == 0 || format == 1) && (type == 0 || type == 9) && std::min({n, c, h, w}) > 0, "a descriptor is wrong");
    *tensor = {filter, format == 1, n, c, h, w, type == 9};
}

API size_t cudnnGetVersion() { return setting("STAND_IN_CUDNN", 91200); }
API size_t cudnnGetCudartVersion() { return 1000 * setting("STAND_IN_CUDNN_CUDA", setting("STAND_IN_CUDA", 13)); }
API const char* cudnnGetErrorString(int status) { return status == CUDNN_NOT_SUPPORTED ? "CUDNN_STATUS_NOT_SUPPORTED" : machine.fault.c_str(); }
API int cudnnCreate(Library** handle) CALL(CUDNN_FAILED, *handle = new Library{gpu()})
API int cudnnDestroy(Library* handle) CALL(CUDNN_FAILED, delete handle)
API int cudnnSetStream(Library* handle, Stream* stream) CALL(CUDNN_FAILED, handle->stream = stream)
API int cudnnCreateTensorDescriptor(Tensor** tensor) CALL(CUDNN_FAILED, *tensor = new Tensor{false})
API int cudnnCreateFilterDescriptor(Tensor** filter) CALL(CUDNN_FAILED, *filter = new Tensor{true})
API int cudnnCreateConvolutionDescriptor(Convolution** conv) CALL(CUDNN_FAILED, *conv = new Convolution{})
API int cudnnDestroyTensorDescriptor(Tensor* tensor) CALL(CUDNN_FAILED, delete tensor)
API int cudnnDestroyFilterDescriptor(Tensor* filter) CALL(CUDNN_FAILED, delete filter)
API int cudnnDestroyConvolutionDescriptor(Convolution* conv) CALL(CUDNN_FAILED, delete conv)
API int cudnnSetTensor4dDescriptor(Tensor* tensor, int format, int type, int n, int c, int h, int w) CALL(CUDNN_FAILED, describe(tensor, false, format, type, n, c, h, w))
API int cudnnSetFilter4dDescriptor(Tensor* filter, int type, int format, int k, int c, int h, int w) CALL(CUDNN_FAILED, describe(filter, true, format, type, k, c, h, w))
API int cudnnSetConvolutionGroupCount(Convolution* conv, int groups) CALL(CUDNN_FAILED, require(groups > 0, "a group count is wrong"); conv->groups = groups)
API int cudnnSetConvolutionMathType(Convolution* conv, int math) CALL(CUDNN_FAILED, conv->math = math)
API int cudnnSetConvolution2dDescriptor(Convolution* conv, int pad_h, int pad_w, int u, int v, int dilation_h, int dilation_w, int mode, int type) CALL(CUDNN_FAILED, {
    require(std::min(pad_h, pad_w) >= 0 && std::min({u, v, dilation_h, dilation_w}) > 0 && type == 0, "a convolution is wrong");
    *conv = {{pad_h, pad_w}, {u, v}, {dilation_h, dilation_w}, mode};
})

// Each pass takes its descriptors in an order of its own: A and B are read, and C is written.
#define PASS(name, pass, A, B, C)                                                                                                             \
    API int cudnnGetConvolution##name##Algorithm_v7(Library*, Tensor* A, Tensor* B, Convolution* conv, Tensor* C, int wanted, int* found,     \
                                                    Rating* ratings) CALL(CUDNN_FAILED, Problem(pass, x, w, conv, y).rate(wanted, found, ratings)) \
    API int cudnnGetConvolution##name##WorkspaceSize(Library*, Tensor* A, Tensor* B, Convolution* conv, Tensor* C, int algorithm, size_t* size) \
        CALL(CUDNN_FAILED, Problem problem(pass, x, w, conv, y); if (!problem.supports(algorithm)) return CUDNN_NOT_SUPPORTED;                \
             *size = problem.workspace(algorithm))                                                                                            \
    API int cudnnConvolution##name(Library* handle, const float* alpha, Tensor* A, float* A##v, Tensor* B, float* B##v, Convolution* conv,    \
                                   int algorithm, char* room, size_t size, const float* beta, Tensor* C, float* C##v)                         \
        CALL(CUDNN_FAILED, return Problem(pass, x, w, conv, y).run(handle, conv, algorithm, *alpha, *beta, xv, wv, yv, room, size))

PASS(Forward, FORWARD, x, w, y)
PASS(BackwardData, DATA, w, y, x)
PASS(BackwardFilter, FILTER, x, y, w)
