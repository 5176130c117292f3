// Functions whose derivative needs their input, and dropout's masks.

enum { SILU, GELU, GELU_TANH, HARD_SWISH, HARD_SIGMOID, ELU, SOFTPLUS, ERF, EXP, LOG, ABS, POWER, AFFINE };

struct Point {
    float value, slope;
};

struct Function {
    unsigned kind;
    float first, second;

    __device__ static float sigmoid(float x) { return 1.0f / (1.0f + expf(-x)); }
    __device__ static float unit(float v) { return v > 1.0f ? 1.0f : at_least(v, 0.0f); }

    __device__ Point at(float x) const {
        const float ROOT_2_OVER_PI = 0.7978845608f, ROOT_HALF = 0.7071067812f, CUBIC = 0.044715f;
        switch (kind) {
            case SILU: return {x * sigmoid(x), sigmoid(x) * (1.0f + x * (1.0f - sigmoid(x)))};
            case GELU: {
                float below = 0.5f * erfcf(-x * ROOT_HALF);
                return {x * below, below + x * 0.5f * ROOT_2_OVER_PI * expf(-0.5f * x * x)};
            }
            case GELU_TANH: {
                float t = tanhf(ROOT_2_OVER_PI * (x + CUBIC * x * x * x));
                return {0.5f * x * (1.0f + t), 0.5f * (1.0f + t + x * (1.0f - t * t) * ROOT_2_OVER_PI * (1.0f + 3.0f * CUBIC * x * x))};
            }
            case HARD_SWISH: return {x * unit(x / 6.0f + 0.5f), fabsf(x) < 3.0f ? x / 3.0f + 0.5f : float(x > 0.0f)};
            case HARD_SIGMOID: return {unit(first * x + second), fabsf(first * x + second - 0.5f) < 0.5f ? first : 0.0f};
            case ELU: return x > 0.0f ? Point{x, 1.0f} : Point{first * expm1f(x), first * expf(x)};
            case SOFTPLUS: return {fmaxf(x, 0.0f) + log1pf(expf(-fabsf(x))), sigmoid(x)};
            case ERF: return {erff(x), ROOT_2_OVER_PI / ROOT_HALF * expf(-x * x)};
            case EXP: return {expf(x), expf(x)};
            case LOG: return {logf(x), 1.0f / x};
            case ABS: return {fabsf(x), float(x > 0.0f) - float(x < 0.0f)};
            case POWER: return {powf(x, first), first * powf(x, first - 1.0f)};
            default: return {first * x + second, first};
        }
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

extern "C" __global__ void next_mask(float* state) {
    if (threadIdx.x > 0) return;
    unsigned next = (unsigned(state[1]) + 1) % MASK_RANGE;
    state[0] = float((unsigned(state[0]) + (next == 0)) % MASK_RANGE);
    state[1] = float(next);
}
