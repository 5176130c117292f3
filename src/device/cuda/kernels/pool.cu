// Pools. A max pool's winner is the index of a pixel within its picture.

// Along one axis.
struct Slide {
    int input, output, kernel, stride, padding;

    // The inputs that output o covers are first(o) to end(o) - 1.
    __device__ int first(int o) const { return max(o * stride - padding, 0); }
    __device__ int end(int o) const { return min(o * stride - padding + kernel, input); }
    // The outputs that cover input i.
    __device__ int first_over(int i) const { return i + padding < kernel ? 0 : (i + padding - kernel) / stride + 1; }
    __device__ int end_over(int i) const { return min((i + padding) / stride + 1, output); }
};

struct Pool {
    unsigned batch, channels;
    Slide down, across;

    __device__ unsigned inputs() const { return batch * down.input * across.input * channels; }
    __device__ unsigned outputs() const { return batch * down.output * across.output * channels; }
    __device__ float taps() const { return float(down.kernel) * float(across.kernel); }

    // visit(index, pixel) for each input under output o.
    template <class Visit> __device__ void under(unsigned o, Visit visit) const {
        unsigned c = o % channels, x = o / channels % across.output, line = o / channels / across.output;
        unsigned y = line % down.output, start = line / down.output * down.input * across.input;
        for (int row = down.first(y); row < down.end(y); row++) {
            for (int column = across.first(x); column < across.end(x); column++) {
                unsigned pixel = row * across.input + column;
                visit((start + pixel) * channels + c, pixel);
            }
        }
    }

    // visit(index, the input's pixel) for each output over input i.
    template <class Visit> __device__ void over(unsigned i, Visit visit) const {
        unsigned c = i % channels, x = i / channels % across.input, line = i / channels / across.input;
        unsigned y = line % down.input, start = line / down.input * down.output * across.output;
        for (int row = down.first_over(y); row < down.end_over(y); row++) {
            for (int column = across.first_over(x); column < across.end_over(x); column++)
                visit((start + row * across.output + column) * channels + c, y * across.input + x);
        }
    }
};

struct Best {
    float value;
    unsigned pixel;
    __device__ static Best none() { return {minus_infinity(), ~0u}; }
    __device__ Best merge(Best other) const {
        bool nan = value != value, other_nan = other.value != other.value;
        bool tied = value == other.value || (nan && other_nan);
        return (tied ? other.pixel < pixel : other_nan || other.value > value) ? other : *this;
    }
    __device__ void store(unsigned i, float* y, unsigned* winners) const {
        y[i] = value;
        if (winners) winners[i] = pixel;
    }
};

extern "C" __global__ void max_pool(Pool p, const float* x, float* y, unsigned* winners) {
    FOR_EACH(o, p.outputs()) {
        Best best = Best::none();
        p.under(o, [&](unsigned i, unsigned pixel) { best = best.merge({x[i], pixel}); });
        best.store(o, y, winners);
    }
}

// Each input gathers its gradient, so that overlapping windows need no atomics.
extern "C" __global__ void max_pool_backward(Pool p, const unsigned* winners, const float* dy, float* dx) {
    FOR_EACH(i, p.inputs()) {
        float sum = 0.0f;
        p.over(i, [&](unsigned o, unsigned pixel) { sum += winners[o] == pixel ? dy[o] : 0.0f; });
        dx[i] = sum;
    }
}

extern "C" __global__ void average_pool(Pool p, const float* x, float* y) {
    FOR_EACH(o, p.outputs()) {
        float sum = 0.0f;
        p.under(o, [&](unsigned i, unsigned) { sum += x[i]; });
        y[o] = sum / p.taps();
    }
}

extern "C" __global__ void average_pool_backward(Pool p, const float* dy, float* dx) {
    FOR_EACH(i, p.inputs()) {
        float sum = 0.0f;
        p.over(i, [&](unsigned o, unsigned) { sum += dy[o]; });
        dx[i] = sum / p.taps();
    }
}

// A window over the whole picture has too few outputs to give each one thread.
extern "C" __global__ void best_parts(Matrices t, Best* parts, const float* x) {
    reduce_to_parts(t, parts, [&](unsigned i, unsigned pixel, unsigned) { return Best{x[i], pixel}; });
}

extern "C" __global__ void global_max(Matrices t, const Best* parts, float* y, unsigned* winners) {
    reduce_parts(t, parts, [&](unsigned i, unsigned, Best best) { best.store(i, y, winners); });
}

extern "C" __global__ void global_average(Matrices t, const Sum* parts, float pixels, float* y) {
    reduce_parts(t, parts, [&](unsigned i, unsigned, Sum total) { y[i] = total.value / pixels; });
}
