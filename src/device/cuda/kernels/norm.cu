// Batch norm.

// Merging means and squared deviations, unlike sums of squares, survives a mean far from zero.
struct Spread {
    float count, mean, squares;
    __device__ static Spread none() { return {0.0f, 0.0f, 0.0f}; }
    __device__ Spread merge(Spread other) const {
        if (other.count == 0.0f) return *this;
        float total = count + other.count, share = other.count / total, gap = other.mean - mean;
        return {total, mean + gap * share, squares + other.squares + gap * count * gap * share};
    }
};

struct Norm {
    const float *weight, *bias;
    float *running_mean, *running_variance, *statistics;
    float epsilon, momentum;

    __device__ void describe(unsigned c, unsigned channels, float mean, float variance) const {
        float inverse = 1.0f / sqrtf(variance + epsilon), scale = weight[c] * inverse;
        statistics[MEAN * channels + c] = mean;
        statistics[INVERSE * channels + c] = inverse;
        statistics[SCALE * channels + c] = scale;
        statistics[SHIFT * channels + c] = bias[c] - mean * scale;
    }
};

extern "C" __global__ void running_statistics(unsigned channels, Norm n) {
    FOR_EACH(c, channels) n.describe(c, channels, n.running_mean[c], n.running_variance[c]);
}

extern "C" __global__ void spread_parts(Matrices t, Spread* parts, const float* x) {
    reduce_to_parts(t, parts, [&](unsigned i, unsigned, unsigned) { return Spread{1.0f, x[i], 0.0f}; });
}

extern "C" __global__ void batch_statistics(Matrices t, const Spread* parts, Norm n) {
    reduce_parts(t, parts, [&](unsigned, unsigned c, Spread s) {
        n.describe(c, t.channels, s.mean, s.squares / s.count);
        n.running_mean[c] += n.momentum * (s.mean - n.running_mean[c]);
        n.running_variance[c] += n.momentum * (s.squares / (s.count - 1.0f) - n.running_variance[c]);
    });
}

__device__ inline float normalised(float x, const float* statistics, unsigned c, unsigned channels) {
    return (x - statistics[MEAN * channels + c]) * statistics[INVERSE * channels + c];
}

// The gradient before an activation that followed the norm, if one did.
__device__ inline float before(Function f, float dy, const float* x, unsigned i, const float* statistics, unsigned channels) {
    if (f.kind == IDENTITY) return dy;
    return dy * f.at(fmaf(x[i], statistics[SCALE * channels + i % channels], statistics[SHIFT * channels + i % channels])).slope;
}

struct NormGradient {
    float weight, bias;
    __device__ static NormGradient none() { return {0.0f, 0.0f}; }
    __device__ NormGradient merge(NormGradient other) const { return {weight + other.weight, bias + other.bias}; }
};

// Without `statistics`, x is normalised already.
extern "C" __global__ void norm_gradient_parts(Matrices t, NormGradient* parts, const float* x, const float* statistics,
                                               Function activation, const float* dy) {
    reduce_to_parts(t, parts, [&](unsigned i, unsigned, unsigned c) {
        float gradient = before(activation, dy[i], x, i, statistics, t.channels);
        return NormGradient{gradient * (statistics ? normalised(x[i], statistics, c, t.channels) : x[i]), gradient};
    });
}

extern "C" __global__ void norm_gradient(Matrices t, const NormGradient* parts, float* of_weight, float* of_bias) {
    reduce_parts(t, parts, [&](unsigned, unsigned c, NormGradient total) {
        of_weight[c] = total.weight;
        of_bias[c] = total.bias;
    });
}

// `sums` is null unless the statistics are the batch's.
extern "C" __global__ void norm_backward(unsigned count, unsigned channels, const float* x, const float* statistics,
                                         const float* weight, const float* sums, Function activation, const float* dy, Epilogue e, float* dx) {
    float share = 1.0f / float(count / channels);
    FOR_EACH(i, count) {
        unsigned c = i % channels;
        float gradient = before(activation, dy[i], x, i, statistics, channels);
        if (sums) gradient -= share * (sums[channels + c] + normalised(x[i], statistics, c, channels) * sums[c]);
        gradient *= weight[c] * statistics[INVERSE * channels + c];
        dx[i] = e.apply(Pack<1>{{gradient}}, i, channels).v[0];
    }
}
