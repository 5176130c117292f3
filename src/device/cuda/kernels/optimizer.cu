// PyTorch's SGD, Adam and AdamW.

// All that changes from step to step. It lives in device memory, as a graph freezes its arguments.
struct Clock {
    double learning_rate;
    unsigned long long steps;
    float step_size, root_correction, shrink;
};

// For SGD both betas are 0. `decoupled_decay` is AdamW's.
extern "C" __global__ void begin_step(Clock* clock, double beta1, double beta2, double decoupled_decay) {
    if (threadIdx.x != 0) return;
    double step = double(++clock->steps);
    clock->step_size = float(clock->learning_rate / (1.0 - pow(beta1, step)));
    clock->root_correction = float(sqrt(1.0 - pow(beta2, step)));
    clock->shrink = float(1.0 - clock->learning_rate * decoupled_decay);
}

// A parameter and how it learns. Adam has both moments, SGD the first or none.
struct Learned {
    float *values, *first, *second;
    const Clock* clock;
    float momentum, first_rate, beta2, second_rate, epsilon, decay;

    __device__ void descend(unsigned i, float gradient) const {
        float value = values[i], direction = fmaf(decay, value, gradient);
        if (second) {
            float mean = first[i] = fmaf(direction - first[i], first_rate, first[i]);
            float square = second[i] = fmaf(second_rate * direction, direction, beta2 * second[i]);
            direction = mean / (sqrtf(square) / clock->root_correction + epsilon);
        } else if (first) {
            direction = first[i] = fmaf(momentum, first[i], direction);
        }
        values[i] = fmaf(-clock->step_size, direction, value * clock->shrink);
    }
};

extern "C" __global__ void update(unsigned count, const float* gradient, Learned parameter) {
    FOR_EACH(i, count) parameter.descend(i, gradient[i]);
}

// After sum_parts of the output's gradient.
extern "C" __global__ void update_bias(Matrices t, const Sum* parts, Learned bias) {
    reduce_parts(t, parts, [&](unsigned, unsigned c, Sum total) { bias.descend(c, total.value); });
}
