// Losses, on channels-first tensors. Each block leaves its share of the value in `parts`, and
// loss_total adds them up. A row of weight 0 may hold anything, so it is never read.

struct Scored {
    const float* output;
    const long long* classes;
    const float *target, *row_weights;
    float* gradient;
    Sum* parts;
    unsigned batch, channels, height, width;

    __device__ unsigned area() const { return height * width; }
    __device__ unsigned row_len() const { return channels * area(); }
    __device__ bool numbered() const { return classes && !(target && classes[0] == LEAST_WHOLE); }
    __device__ void leave(float share) const {
        Sum total = fold(Sum{share}, 1);
        if (threadIdx.x == 0) parts[blockIdx.x] = total;
    }
};

// One block.
extern "C" __global__ void loss_total(unsigned count, const Sum* parts, float* value) {
    reduce_parts(Matrices{count, 1, 1}, parts, [&](unsigned, unsigned, Sum total) { *value = total.value; });
}

struct Term {
    float value, slope;
};

// The mean of term(index).
template <class F> __device__ void mean_of(const Scored& s, F term) {
    float share = 0.0f;
    FOR_EACH(i, s.batch * s.row_len()) {
        float weight = s.row_weights[i / s.row_len()] / float(s.row_len());
        Term t = weight == 0.0f ? Term{0.0f, 0.0f} : term(i);
        share += weight * t.value;
        s.gradient[i] = weight * t.slope;
    }
    s.leave(share);
}

extern "C" __global__ void mse_loss(Scored s) {
    mean_of(s, [&](unsigned i) {
        float d = s.output[i] - s.target[i];
        return Term{d * d, 2.0f * d};
    });
}

// With PyTorch's floors on the logarithms and on the denominator.
extern "C" __global__ void bce_loss(Scored s) {
    mean_of(s, [&](unsigned i) {
        float p = s.output[i], t = s.target[i];
        float value = (t - 1.0f) * at_least(log1pf(-p), -100.0f) - t * at_least(logf(p), -100.0f);
        return Term{value, (p - t) / at_least(p * (1.0f - p), 1e-12f)};
    });
}

// One block. The factor that leaves void pixels out of the mean: exactly 1 if there are none.
extern "C" __global__ void void_boost(Scored s, float* boost) {
    float labelled = 0.0f, lost = 0.0f;
    for (unsigned row = 0; s.numbered() && row < s.batch; row++) {
        unsigned own = 0, voids = 0;
        FOR_EACH(pixel, s.area()) {
            long long number = s.classes[row * s.area() + pixel];
            (number >= 0 && number < s.channels ? own : voids)++;
        }
        labelled += s.row_weights[row] * float(own);
        lost += s.row_weights[row] * float(voids);
    }
    labelled = fold(Sum{labelled}, 1).value;
    lost = fold(Sum{lost}, 1).value;
    if (threadIdx.x == 0) *boost = lost == 0.0f ? 1.0f : labelled == 0.0f ? 0.0f : 1.0f + lost / labelled;
}

// A block takes `lanes` pixels at a time, and its other threads share out their classes.
extern "C" __global__ void cross_entropy_loss(Scored s, unsigned lanes, const float* boost) {
    unsigned area = s.area(), pixels = s.batch * area, first = threadIdx.x / lanes, depth = THREADS / lanes;
    float share = 0.0f;
    for (unsigned tile = blockIdx.x * lanes; tile < pixels; tile += gridDim.x * lanes) {
        unsigned pixel = tile + threadIdx.x % lanes, start = pixel / area * s.row_len() + pixel % area;
        float weight = pixel < pixels ? s.row_weights[pixel / area] / float(area) * *boost : 0.0f;
        unsigned classes = weight == 0.0f ? 0 : s.channels;
        bool numbered = s.numbered();
        auto target = [&](unsigned c) { return numbered ? float(s.classes[pixel] == c) : s.target[start + c * area]; };
        Largest largest = Largest::none();
        for (unsigned c = first; c < classes; c += depth) largest = largest.merge({s.output[start + c * area]});
        float top = fold(largest, lanes).value, exponentials = 0.0f, mass = 0.0f;
        for (unsigned c = first; c < classes; c += depth) {
            exponentials += expf(s.output[start + c * area] - top);
            mass += target(c);
        }
        float log_sum = logf(fold(Sum{exponentials}, lanes).value);
        mass = fold(Sum{mass}, lanes).value;
        for (unsigned c = first; pixel < pixels && c < s.channels; c += depth) {
            unsigned i = start + c * area;
            float gradient = 0.0f;
            if (classes) {
                float log_probability = s.output[i] - top - log_sum;
                share -= weight * target(c) * log_probability;
                gradient = weight * (mass * expf(log_probability) - target(c));
            }
            s.gradient[i] = gradient;
        }
    }
    s.leave(share);
}

// Where a displaced pixel falls along one axis. Even a NaN stays inside the picture.
struct Landing {
    unsigned low, high;
    float fraction;
    bool moves;

    // The shift is split before it meets the pixel's index, which would round a small one away.
    __device__ Landing(unsigned pixel, float shift, unsigned size) {
        float least = -float(pixel), most = float(size - 1 - pixel);
        float clamped = fminf(fmaxf(shift, least), most), whole = floorf(clamped);
        low = min(pixel + unsigned(int(whole)), size - 1);
        high = min(low + 1, size - 1);
        fraction = clamped - whole;
        moves = shift > least && shift < most;
    }
};

// Half the mean squared difference of neighbours along one axis, as far as *flow takes part.
// `pairs` is the number of such neighbours for each place along the axis.
__device__ inline Term roughness(const float* flow, unsigned at, unsigned size, unsigned step, unsigned pairs) {
    if (size < 2) return {0.0f, 0.0f};
    float ahead = at + 1 < size ? flow[step] - *flow : 0.0f, behind = at > 0 ? *flow - *(flow - step) : 0.0f;
    float count = float(pairs) * float(size - 1);
    return {0.5f * ahead * ahead / count, (behind - ahead) / count};
}

// One thread for each pixel. Each frame has `colours` channels.
extern "C" __global__ void flow_loss(Scored s, unsigned colours, float epsilon, float smoothness) {
    unsigned area = s.area();
    float share = 0.0f;
    FOR_EACH(i, s.batch * area) {
        unsigned row = i / area, pixel = i % area, x = pixel % s.width, y = pixel / s.width;
        const float* flow = s.output + 2 * row * area + pixel;
        float weight = s.row_weights[row], value = 0.0f, slopes[2] = {0.0f, 0.0f};
        if (weight != 0.0f) {
            Landing across(x, flow[0], s.width), down(y, flow[area], s.height);
            float each = 1.0f / (float(colours) * float(area));
            for (unsigned c = 0; c < colours; c++) {
                const float* earlier = s.target + (2 * row * colours + c) * area;
                const float* upper = earlier + colours * area + down.low * s.width;
                const float* lower = earlier + colours * area + down.high * s.width;
                float upper_rise = upper[across.high] - upper[across.low], lower_rise = lower[across.high] - lower[across.low];
                float top = upper[across.low] + across.fraction * upper_rise;
                float bottom = lower[across.low] + across.fraction * lower_rise;
                float d = top + down.fraction * (bottom - top) - earlier[pixel];
                float distance = sqrtf(d * d + epsilon * epsilon), pull = each * d / distance;
                value += each * distance;
                if (across.moves) slopes[0] += pull * (upper_rise + down.fraction * (lower_rise - upper_rise));
                if (down.moves) slopes[1] += pull * (bottom - top);
            }
            for (unsigned axis = 0; axis < 2; axis++) {
                const float* own = flow + axis * area;
                Term h = roughness(own, x, s.width, 1, 2 * s.height), v = roughness(own, y, s.height, s.width, 2 * s.width);
                // The clamp would hide a flow that is not finite.
                value += smoothness * (h.value + v.value) + 0.0f * *own;
                slopes[axis] += smoothness * (h.slope + v.slope);
            }
        }
        share += weight * value;
        for (unsigned axis = 0; axis < 2; axis++) s.gradient[(2 * row + axis) * area + pixel] = weight * slopes[axis];
    }
    s.leave(share);
}
