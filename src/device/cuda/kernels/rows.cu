// Softmax, and the norms that take each sample's own statistics.

// Gives every thread of a run of `width` neighbours the run's result. The whole block must call it.
template <class T> __device__ T share_runs(T own, unsigned width) {
    __shared__ T results[THREADS];
    T total = fold_runs(own, width);
    if (threadIdx.x % width == 0) results[threadIdx.x] = total;
    __syncthreads();
    T result = results[threadIdx.x - threadIdx.x % width];
    __syncthreads();
    return result;
}

// Each run of `threads` neighbouring threads, a power of two, takes a row of `terms` at a time.
// `work(row, end)` is also called past the last row, with an `end` of 0, as the whole block must fold.
struct Runs {
    unsigned rows, terms, threads;

    template <class Work> __device__ void each(Work work) const {
        for (unsigned first = blockIdx.x * (THREADS / threads); first < rows; first += gridDim.x * (THREADS / threads)) {
            unsigned row = first + threadIdx.x / threads;
            work(row, row < rows ? terms : 0);
        }
    }
};

#define FOR_OWN(k, runs, end) for (unsigned k = threadIdx.x % (runs).threads; k < (end); k += (runs).threads)

extern "C" __global__ void softmax(Runs r, unsigned log, const float* x, float* y) {
    r.each([&](unsigned row, unsigned end) {
        unsigned start = row * r.terms;
        Largest own = Largest::none();
        FOR_OWN(k, r, end) own = own.merge({x[start + k]});
        float largest = share_runs(own, r.threads).value, sum = 0.0f;
        FOR_OWN(k, r, end) sum += expf(x[start + k] - largest);
        sum = share_runs(Sum{sum}, r.threads).value;
        FOR_OWN(k, r, end) y[start + k] = log ? x[start + k] - largest - logf(sum) : expf(x[start + k] - largest) / sum;
    });
}

extern "C" __global__ void softmax_backward(Runs r, unsigned log, const float* y, const float* dy, float* dx) {
    r.each([&](unsigned row, unsigned end) {
        unsigned start = row * r.terms;
        float sum = 0.0f;
        FOR_OWN(k, r, end) sum += log ? dy[start + k] : dy[start + k] * y[start + k];
        sum = share_runs(Sum{sum}, r.threads).value;
        FOR_OWN(k, r, end) dx[start + k] = log ? dy[start + k] - expf(y[start + k]) * sum : (dy[start + k] - sum) * y[start + k];
    });
}

// A table of [samples, lines, groups, width]. A line is a pixel, or a part that pixels were reduced to.
struct Groups {
    unsigned lines, groups, width;

    __device__ unsigned channels() const { return groups * width; }
    __device__ unsigned of(unsigned i) const { return i / (lines * channels()) * groups + i % channels() / width; }

    __device__ unsigned index(unsigned group, unsigned term) const {
        return (group / groups * lines + term / width) * channels() + group % groups * width + term % width;
    }
};

// Reads `parts`, or else `x` itself.
extern "C" __global__ void group_statistics(Runs r, Groups g, const Spread* parts, const float* x, float epsilon, float* means, float* inverses) {
    r.each([&](unsigned group, unsigned end) {
        Spread s = Spread::none();
        FOR_OWN(k, r, end) s = s.merge(parts ? parts[g.index(group, k)] : Spread{1.0f, x[g.index(group, k)], 0.0f});
        s = fold_runs(s, r.threads);
        if (end == 0 || threadIdx.x % r.threads > 0) return;
        means[group] = s.mean;
        inverses[group] = 1.0f / sqrtf(s.squares / s.count + epsilon);
    });
}

// The weight, the bias and `kept` may be null.
extern "C" __global__ void normalise(unsigned count, Groups g, const float* x, const float* means, const float* inverses,
                                     const float* weight, const float* bias, float* kept, Epilogue e, float* y) {
    FOR_EACH(i, count) {
        unsigned c = i % g.channels();
        float normal = (x[i] - means[g.of(i)]) * inverses[g.of(i)];
        if (kept) kept[i] = normal;
        y[i] = e.apply(Pack<1>{{fmaf(normal, weight ? weight[c] : 1.0f, bias ? bias[c] : 0.0f)}}, i, g.channels()).v[0];
    }
}

// Each group's sums of `dy * weight * normal` and of `dy * weight`, from `parts` or else from the tensors.
extern "C" __global__ void group_gradients(Runs r, Groups g, const NormGradient* parts, const float* normal, const float* dy,
                                           const float* weight, NormGradient* sums) {
    r.each([&](unsigned group, unsigned end) {
        NormGradient total = NormGradient::none();
        FOR_OWN(k, r, end) {
            unsigned i = g.index(group, k);
            NormGradient own = parts ? parts[i] : NormGradient{dy[i] * normal[i], dy[i]};
            float scale = weight ? weight[i % g.channels()] : 1.0f;
            total = total.merge({own.weight * scale, own.bias * scale});
        }
        total = fold_runs(total, r.threads);
        if (end > 0 && threadIdx.x % r.threads == 0) sums[group] = total;
    });
}

extern "C" __global__ void normalise_backward(unsigned count, Groups g, const float* normal, const float* dy, const float* weight,
                                              const NormGradient* sums, const float* inverses, Epilogue e, float* dx) {
    float share = 1.0f / float(g.lines * g.width);
    FOR_EACH(i, count) {
        NormGradient sum = sums[g.of(i)];
        float gradient = dy[i] * (weight ? weight[i % g.channels()] : 1.0f) - share * (sum.bias + normal[i] * sum.weight);
        dx[i] = e.apply(Pack<1>{{gradient * inverses[g.of(i)]}}, i, g.channels()).v[0];
    }
}
