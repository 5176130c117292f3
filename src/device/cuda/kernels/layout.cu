// Kernels that move values, or change them one by one.

template <unsigned N> __device__ void map_packs(unsigned count, unsigned channels, const float* x, const Epilogue& e, float* y) {
    FOR_EACH(pack, count / N) {
        reinterpret_cast<Pack<N>*>(y)[pack] = e.apply(load<N>(x + pack * N), pack * N, channels);
    }
}

// x may be y.
extern "C" __global__ void map(unsigned count, unsigned channels, const float* x, Epilogue e, float* y) {
    map_packs<1>(count, channels, x, e, y);
}

// For a multiple of four channels.
extern "C" __global__ void map_fours(unsigned count, unsigned channels, const float* x, Epilogue e, float* y) {
    map_packs<4>(count, channels, x, e, y);
}

// Through 32x32 tiles, so that both the reads and the writes run along memory.
extern "C" __global__ void transpose(unsigned batch, unsigned rows, unsigned columns, const float* x, float* y) {
    // The extra column spreads a tile's column over all banks.
    __shared__ float tile[32][33];
    unsigned across = (columns + 31) / 32, down = (rows + 31) / 32, lane = threadIdx.x % 32;
    for (unsigned t = blockIdx.x; t < batch * down * across; t += gridDim.x) {
        unsigned left = t % across * 32, top = t / across % down * 32;
        unsigned start = t / across / down * rows * columns;
        for (unsigned j = threadIdx.x / 32; j < 32; j += THREADS / 32) {
            if (top + j < rows && left + lane < columns) tile[j][lane] = x[start + (top + j) * columns + left + lane];
        }
        __syncthreads();
        for (unsigned j = threadIdx.x / 32; j < 32; j += THREADS / 32) {
            if (left + j < columns && top + lane < rows) y[start + (left + j) * rows + top + lane] = tile[lane][j];
        }
        __syncthreads();
    }
}

// x and y point at the first channel to copy.
extern "C" __global__ void copy_channels(unsigned pixels, unsigned count, const float* x, unsigned x_channels, float* y, unsigned y_channels) {
    FOR_EACH(i, pixels * count) {
        y[i / count * y_channels + i % count] = x[i / count * x_channels + i % count];
    }
}

// Places in the table are whole numbers, and each is followed by its weight.
extern "C" __global__ void resample(unsigned count, unsigned inputs, unsigned outputs, unsigned inner, const unsigned* table, const float* x, float* y) {
    FOR_EACH(i, count) {
        unsigned row = i / inner % outputs, first = i / inner / outputs * inputs;
        float sum = 0.0f;
        for (unsigned tap = table[row]; tap < table[row + 1]; tap += 2)
            sum += __int_as_float(int(table[tap + 1])) * x[(first + table[tap]) * inner + i % inner];
        y[i] = sum;
    }
}

extern "C" __global__ void clear(unsigned count, float* y) {
    FOR_EACH(i, count) y[i] = 0.0f;
}

// To the nearest, and a tie to the even one. Rounding a NaN's bits could make it a number.
__device__ inline unsigned bf16_bits(float value) {
    unsigned bits = __float_as_uint(value);
    return value != value ? 0x7fc0u : (bits + 0x7fffu + (bits >> 16 & 1)) >> 16;
}

extern "C" __global__ void to_bf16(unsigned pairs, const float* x, unsigned* y) {
    FOR_EACH(i, pairs) {
        Pack<2> pair = load<2>(x + 2 * i);
        y[i] = bf16_bits(pair.v[0]) | bf16_bits(pair.v[1]) << 16;
    }
}

extern "C" __global__ void from_bf16(unsigned pairs, const unsigned* x, float* y) {
    FOR_EACH(i, pairs) {
        reinterpret_cast<Pack<2>*>(y)[i] = {{__int_as_float(int(x[i] << 16)), __int_as_float(int(x[i] & 0xffff0000u))}};
    }
}
