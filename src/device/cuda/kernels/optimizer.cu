// PyTorch's SGD, Adam and AdamW.

enum { SGD, SGD_WITH_MOMENTUM, ADAM };

// All that may change from step to step. It lives in device memory, as a graph freezes its arguments.
struct Clock {
    struct {
        double learning_rate, momentum, beta2, epsilon, decay, decoupled_decay;
    } options;
    unsigned long long steps;
    float step_size, root_correction, shrink, momentum, first_rate, beta2, second_rate, epsilon, decay;
};

extern "C" __global__ void begin_step(Clock* c, unsigned formula) {
    if (threadIdx.x != 0) return;
    auto o = c->options;
    double step = double(++c->steps);
    c->step_size = float(formula == ADAM ? o.learning_rate / (1.0 - pow(o.momentum, step)) : o.learning_rate);
    c->root_correction = float(sqrt(1.0 - pow(o.beta2, step)));
    c->shrink = float(1.0 - o.learning_rate * o.decoupled_decay);
    c->momentum = float(o.momentum), c->first_rate = float(1.0 - o.momentum);
    c->beta2 = float(o.beta2), c->second_rate = float(1.0 - o.beta2);
    c->epsilon = float(o.epsilon), c->decay = float(o.decay);
}

// A parameter and how it learns. `sums` is null unless it collects its gradients.
struct Learned {
    float *values, *first, *second, *sums;
    const Clock* clock;
    unsigned long long formula;

    __device__ void descend(unsigned i, float gradient) const {
        const Clock& c = *clock;
        float value = values[i], direction = fmaf(c.decay, value, gradient);
        if (formula == ADAM) {
            float mean = first[i] = fmaf(direction - first[i], c.first_rate, first[i]);
            float square = second[i] = fmaf(c.second_rate * direction, direction, c.beta2 * second[i]);
            direction = mean / (sqrtf(square) / c.root_correction + c.epsilon);
        } else if (formula == SGD_WITH_MOMENTUM) {
            direction = first[i] = fmaf(c.momentum, first[i], direction);
        }
        values[i] = fmaf(-c.step_size, direction, value * c.shrink);
    }

    __device__ void learn(unsigned i, float gradient) const {
        if (sums) sums[i] += gradient;
        else descend(i, gradient);
    }
};

extern "C" __global__ void learn(unsigned count, const float* gradient, Learned parameter) {
    FOR_EACH(i, count) parameter.learn(i, gradient[i]);
}

// After sum_parts of the output's gradient.
extern "C" __global__ void learn_bias(Matrices t, const Sum* parts, Learned bias) {
    reduce_parts(t, parts, [&](unsigned, unsigned c, Sum total) { bias.learn(c, total.value); });
}

extern "C" __global__ void update(unsigned count, Learned parameter) {
    FOR_EACH(i, count) {
        parameter.descend(i, parameter.sums[i]);
        parameter.sums[i] = 0.0f;
    }
}
