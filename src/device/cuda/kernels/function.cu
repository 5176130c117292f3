// Functions of one value, the epilogue, and random numbers.

enum { IDENTITY, RELU, LEAKY_RELU, SIGMOID, TANH, CLIP, SILU, GELU, GELU_TANH, HARD_SWISH, HARD_SIGMOID, ELU, SOFTPLUS, ERF, EXP, LOG, ABS, POWER, AFFINE,
       SIN, COS, ATAN, FLOOR, ROUND, SIGN, LOG1P, EXPM1, ROOT };

struct Point {
    float value, slope;
};

struct Function {
    unsigned kind;
    float first, second;

    static constexpr float ROOT_2_OVER_PI = 0.7978845608f, ROOT_HALF = 0.7071067812f, CUBIC = 0.044715f;

    __device__ static float sigmoid(float x) { return 1.0f / (1.0f + expf(-x)); }
    __device__ static float unit(float v) { return v > 1.0f ? 1.0f : at_least(v, 0.0f); }

    __device__ static float normal_share(float x) { return 0.5f * erfcf(-x * ROOT_HALF); }
    __device__ static float bent(float x) { return tanhf(ROOT_2_OVER_PI * (x + CUBIC * x * x * x)); }

    // For those that an epilogue takes.
    __device__ float of(float v) const {
        switch (kind) {
            case RELU: return at_least(v, 0.0f);
            case LEAKY_RELU: return v > 0.0f ? v : v * first;
            case SIGMOID: return sigmoid(v);
            case TANH: return tanhf(v);
            case CLIP: return v > second ? second : at_least(v, first);
            case SILU: return v * sigmoid(v);
            case GELU: return v * normal_share(v);
            case GELU_TANH: return 0.5f * v * (1.0f + bent(v));
            case HARD_SWISH: return v * unit(v / 6.0f + 0.5f);
            default: return v;
        }
    }

    // The gradient before the function, from the one after it and the output y.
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

    // For the others.
    __device__ Point at(float x) const {
        switch (kind) {
            case SILU: return {of(x), sigmoid(x) * (1.0f + x * (1.0f - sigmoid(x)))};
            case GELU: return {of(x), normal_share(x) + x * 0.5f * ROOT_2_OVER_PI * expf(-0.5f * x * x)};
            case GELU_TANH: {
                float t = bent(x);
                return {of(x), 0.5f * (1.0f + t + x * (1.0f - t * t) * ROOT_2_OVER_PI * (1.0f + 3.0f * CUBIC * x * x))};
            }
            case HARD_SWISH: return {of(x), fabsf(x) < 3.0f ? x / 3.0f + 0.5f : float(x > 0.0f)};
            case HARD_SIGMOID: return {unit(first * x + second), fabsf(first * x + second - 0.5f) < 0.5f ? first : 0.0f};
            case ELU: return x > 0.0f ? Point{x, 1.0f} : Point{first * expm1f(x), first * expf(x)};
            case SOFTPLUS: return {fmaxf(x, 0.0f) + log1pf(expf(-fabsf(x))), sigmoid(x)};
            case ERF: return {erff(x), ROOT_2_OVER_PI / ROOT_HALF * expf(-x * x)};
            case EXP: return {expf(x), expf(x)};
            case LOG: return {logf(x), 1.0f / x};
            case ABS: return {fabsf(x), float(x > 0.0f) - float(x < 0.0f)};
            case POWER: return {powf(x, first), first * powf(x, first - 1.0f)};
            case SIN: return {sinf(x), cosf(x)};
            case COS: return {cosf(x), -sinf(x)};
            case ATAN: return {atanf(x), 1.0f / (1.0f + x * x)};
            case FLOOR: return {floorf(x), 0.0f};
            case ROUND: return {rintf(x), 0.0f};
            case SIGN: return {x > 0.0f ? 1.0f : x < 0.0f ? -1.0f : x, 0.0f};
            case LOG1P: return {log1pf(x), 1.0f / (1.0f + x)};
            case EXPM1: return {expm1f(x), expf(x)};
            case ROOT: return {sqrtf(x), x == 0.0f ? 0.0f : 0.5f / sqrtf(x)};
            default: return {first * x + second, first};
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
    Function activation, gate;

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

// With dy, the input's gradient.
extern "C" __global__ void apply_function(unsigned count, Function f, const float* x, const float* dy, float* y) {
    FOR_EACH(i, count) y[i] = dy ? dy[i] * f.at(x[i]).slope : f.at(x[i]).value;
}

// The last step of MurmurHash3.
__device__ inline unsigned mix(unsigned bits) {
    bits = (bits ^ bits >> 16) * 0x85ebca6bu;
    bits = (bits ^ bits >> 13) * 0xc2b2ae35u;
    return bits ^ bits >> 16;
}

#define MASK_RANGE (1u << 24)

// The same masks as on the CPU. All ones without a state.
extern "C" __global__ void draw_mask(unsigned count, float rate, const float* state, float* y) {
    unsigned key = state ? mix(mix(unsigned(state[0])) + unsigned(state[1])) : 0, dropped = unsigned(rate * MASK_RANGE);
    FOR_EACH(i, count) y[i] = !state ? 1.0f : mix(mix(i) ^ key) >> 8 < dropped ? 0.0f : 1.0f / (1.0f - rate);
}

extern "C" __global__ void draw_noise(unsigned count, unsigned normal, const float* state, float* y) {
    unsigned key = mix(mix(unsigned(state[0])) + unsigned(state[1]));
    FOR_EACH(i, count) {
        unsigned bits = mix(mix(i) ^ key);
        float first = float(bits >> 8) / MASK_RANGE, second = float(mix(~bits) >> 8) / MASK_RANGE;
        y[i] = normal ? sqrtf(-2.0f * logf(1.0f - first)) * cosf(6.283185307f * second) : first;
    }
}

extern "C" __global__ void next_mask(float* state) {
    if (threadIdx.x > 0) return;
    unsigned next = (unsigned(state[1]) + 1) % MASK_RANGE;
    state[0] = float((unsigned(state[0]) + (next == 0)) % MASK_RANGE);
    state[1] = float(next);
}
