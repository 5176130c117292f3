// What all kernels share. Blocks have THREADS threads, and tensors fewer than 2^31 values.
// Sums run in an order that the shapes alone decide, so every run gives the same bits.

#define FOR_EACH(i, count) \
    for (unsigned i = blockIdx.x * THREADS + threadIdx.x; i < (count); i += gridDim.x * THREADS)

// Unlike fmaxf, it keeps a NaN in v.
__device__ inline float at_least(float v, float floor) { return v < floor ? floor : v; }

__device__ inline float minus_infinity() { return __int_as_float(int(0xff800000u)); }

#define LEAST_WHOLE (-0x7fffffffffffffffll - 1)

// Anything that can be reduced has none() and merge().
struct Sum {
    float value;
    __device__ static Sum none() { return {0.0f}; }
    __device__ Sum merge(Sum other) const { return {value + other.value}; }
};

// fmaxf passes over a NaN.
struct Largest {
    float value;
    __device__ static Largest none() { return {__int_as_float(0x7fc00000)}; }
    __device__ Largest merge(Largest other) const { return {fmaxf(value, other.value)}; }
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

// The same for each run of `width` neighbouring threads, whose first gets the result.
template <class T> __device__ T fold_runs(T own, unsigned width) {
    __shared__ T values[THREADS];
    for (unsigned half = width / 2; half > 0; half /= 2) {
        // The upper half of a run hands over and is done, so no place is written twice.
        unsigned place = threadIdx.x % width;
        if (place >= half && place < 2 * half) values[threadIdx.x] = own;
        __syncthreads();
        if (place < half) own = own.merge(values[threadIdx.x + half]);
    }
    __syncthreads();
    return own;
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
