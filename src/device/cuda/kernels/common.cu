// What all kernels share. Blocks have THREADS threads, and tensors fewer than 2^31 values.
// Sums run in an order that the shapes alone decide, so every run gives the same bits.

#define FOR_EACH(i, count) \
    for (unsigned i = blockIdx.x * THREADS + threadIdx.x; i < (count); i += gridDim.x * THREADS)

// Unlike fmaxf, it keeps a NaN in v.
__device__ inline float at_least(float v, float floor) { return v < floor ? floor : v; }

__device__ inline float minus_infinity() { return __int_as_float(int(0xff800000u)); }

enum { IDENTITY, RELU, LEAKY_RELU, SIGMOID, TANH, CLIP };

struct Activation {
    unsigned kind;
    // A leaky rectifier's slope, or a clip's bounds.
    float first, second;

    __device__ float of(float v) const {
        switch (kind) {
            case RELU: return at_least(v, 0.0f);
            case LEAKY_RELU: return v > 0.0f ? v : v * first;
            case SIGMOID: return 1.0f / (1.0f + expf(-v));
            case TANH: return tanhf(v);
            case CLIP: return v > second ? second : at_least(v, first);
            default: return v;
        }
    }

    // The gradient before the activation, from the one after it and the output y.
    __device__ float back(float gradient, float y) const {
        switch (kind) {
            case RELU: return y > 0.0f ? gradient : 0.0f;
            case LEAKY_RELU: return y > 0.0f ? gradient : gradient * first;
            case SIGMOID: return gradient * (y * (1.0f - y));
            case TANH: return gradient * (1.0f - y * y);
            case CLIP: return y > first && y < second ? gradient : 0.0f;
            default: return gradient;
        }
    }
};

// The rows of a batch norm's statistics.
enum { MEAN, INVERSE, SCALE, SHIFT };

// N neighbouring values, moved by one instruction.
template <unsigned N> struct alignas(4 * N) Pack {
    float v[N];
};

template <unsigned N> __device__ inline Pack<N> load(const float* from) {
    return *reinterpret_cast<const Pack<N>*>(from);
}

// What happens to a value on its way to memory. Any pointer may be null.
struct Epilogue {
    const float *bias, *norm, *addend, *gate_output;
    Activation activation, gate;

    // For the N values from index i on, which lie in one pixel.
    template <unsigned N> __device__ Pack<N> apply(Pack<N> p, unsigned i, unsigned channels) const {
        unsigned c = i % channels;
        if (bias) {
            Pack<N> b = load<N>(bias + c);
            for (unsigned j = 0; j < N; j++) p.v[j] += b.v[j];
        }
        if (norm) {
            Pack<N> scale = load<N>(norm + SCALE * channels + c);
            Pack<N> shift = load<N>(norm + SHIFT * channels + c);
            for (unsigned j = 0; j < N; j++) p.v[j] = fmaf(p.v[j], scale.v[j], shift.v[j]);
        }
        if (addend) {
            Pack<N> a = load<N>(addend + i);
            for (unsigned j = 0; j < N; j++) p.v[j] += a.v[j];
        }
        for (unsigned j = 0; j < N; j++) p.v[j] = activation.of(p.v[j]);
        if (gate_output) {
            Pack<N> y = load<N>(gate_output + i);
            for (unsigned j = 0; j < N; j++) p.v[j] = gate.back(p.v[j], y.v[j]);
        }
        return p;
    }
};

// Anything that can be reduced has none() and merge().
struct Sum {
    float value;
    __device__ static Sum none() { return {0.0f}; }
    __device__ Sum merge(Sum other) const { return {value + other.value}; }
};

// Merges the values of the threads whose indexes are equal modulo `lanes`, a power of two, and
// gives each of them the result. The whole block must call it.
template <class T> __device__ T fold(T own, unsigned lanes) {
    __shared__ T values[THREADS];
    values[threadIdx.x] = own;
    __syncthreads();
    for (unsigned half = THREADS / 2; half >= lanes; half /= 2) {
        if (threadIdx.x < half) values[threadIdx.x] = values[threadIdx.x].merge(values[threadIdx.x + half]);
        __syncthreads();
    }
    T result = values[threadIdx.x % lanes];
    __syncthreads();
    return result;
}

// One or more [rows, channels] matrices. A block covers `lanes` neighbouring channels of one.
struct Matrices {
    unsigned rows, channels, lanes;
};

// Reduces each column to gridDim.y parts: read(index, row, channel) gives a T, and
// write(index, channel, T) takes one, indexed as [matrix, part, channel]. A second launch with one
// part, on the table of parts, finishes the reduction.
template <class T, class Read, class Write> __device__ void reduce_columns(Matrices t, Read read, Write write) {
    unsigned tiles = (t.channels + t.lanes - 1) / t.lanes, depth = THREADS / t.lanes;
    unsigned matrix = blockIdx.x / tiles, c = blockIdx.x % tiles * t.lanes + threadIdx.x % t.lanes;
    T total = T::none();
    if (c < t.channels) {
        for (unsigned row = blockIdx.y * depth + threadIdx.x / t.lanes; row < t.rows; row += gridDim.y * depth)
            total = total.merge(read((matrix * t.rows + row) * t.channels + c, row, c));
    }
    total = fold(total, t.lanes);
    if (threadIdx.x < t.lanes && c < t.channels)
        write((matrix * gridDim.y + blockIdx.y) * t.channels + c, c, total);
}

template <class T, class Read> __device__ void reduce_to_parts(Matrices t, T* parts, Read read) {
    reduce_columns<T>(t, read, [&](unsigned i, unsigned, T total) { parts[i] = total; });
}

template <class T, class Write> __device__ void reduce_parts(Matrices t, const T* parts, Write write) {
    reduce_columns<T>(t, [&](unsigned i, unsigned, unsigned) { return parts[i]; }, write);
}

extern "C" __global__ void sum_parts(Matrices t, Sum* parts, const float* x) {
    reduce_to_parts(t, parts, [&](unsigned i, unsigned, unsigned) { return Sum{x[i]}; });
}
