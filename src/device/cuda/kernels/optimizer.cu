// PyTorch's optimizers, and their forms for late gradients: see Compensation in model/optimizer.rs.

enum { SGD, SGD_WITH_MOMENTUM, ADAM, COMPENSATED_SGD, COMPENSATED_ADAM, NESTEROV, RMSPROP, COMPENSATED_RMSPROP };

// All that may change from step to step, for one group of parameters. It lives in device memory, as a
// graph freezes its arguments.
struct Clock {
    struct {
        double learning_rate, momentum, beta2, epsilon, decay, decoupled_decay, delay, at_once, blend, largest_norm;
    } options;
    unsigned long long steps;
    // In the first group's: of all this step's collected gradients, if they are clipped.
    double squares;
    float step_size, root_correction, shrink, momentum, first_rate, beta2, second_rate, epsilon, decay;
    float delay, at_once, gain;
};
static_assert(sizeof(Clock) == 4 * 36, "CLOCK_LEN in arguments.rs");

// A block for each group.
extern "C" __global__ void begin_step(Clock* clocks, unsigned formula) {
    if (threadIdx.x != 0) return;
    Clock* c = clocks + blockIdx.x;
    auto o = c->options;
    double step = double(++c->steps);
    c->squares = 0.0;
    c->step_size = float(formula == ADAM ? o.learning_rate / (1.0 - pow(o.momentum, step)) : o.learning_rate);
    c->root_correction = float(sqrt(1.0 - pow(o.beta2, step)));
    c->shrink = float(1.0 - o.learning_rate * o.decoupled_decay);
    c->momentum = float(o.momentum), c->first_rate = float(formula == ADAM ? 1.0 - o.momentum : o.blend);
    c->beta2 = float(o.beta2), c->second_rate = float(1.0 - o.beta2);
    c->epsilon = float(o.epsilon), c->decay = float(o.decay);
    c->delay = float(o.delay), c->at_once = float(o.at_once);
    c->gain = formula == COMPENSATED_SGD || formula == COMPENSATED_RMSPROP ? float(1.0 / (1.0 - o.momentum)) : 1.0f;
}

// A parameter and how it learns. `sums` is null unless it collects its gradients, and `third`
// unless the optimizer is AMSGrad or centred RMSprop.
struct Learned {
    float *values, *first, *second, *third, *sums;
    const Clock* clock;
    unsigned long long formula;

    __device__ float mean_square(unsigned i, float g) const {
        return second[i] = fmaf(clock->second_rate * g, g, clock->beta2 * second[i]);
    }

    __device__ float adam_square(unsigned i, float g) const {
        float square = mean_square(i, g);
        return third ? third[i] = fmaxf(third[i], square) : square;
    }

    __device__ void descend(unsigned i, float gradient) const {
        const Clock& c = *clock;
        float value = values[i], direction = fmaf(c.decay, value, gradient);
        if (formula == RMSPROP || formula == COMPENSATED_RMSPROP) {
            float square = mean_square(i, direction);
            if (third) {
                float mean = third[i] = fmaf(direction - third[i], c.second_rate, third[i]);
                square = fmaxf(fmaf(-mean, mean, square), 0.0f);
            }
            direction /= sqrtf(square) + c.epsilon;
        }
        if (formula == ADAM) {
            float mean = first[i] = fmaf(direction - first[i], c.first_rate, first[i]);
            direction = mean / (sqrtf(adam_square(i, direction)) / c.root_correction + c.epsilon);
        } else if (formula == SGD_WITH_MOMENTUM || formula == RMSPROP) {
            direction = first[i] = fmaf(c.momentum, first[i], direction);
        } else if (formula == NESTEROV) {
            first[i] = fmaf(c.momentum, first[i], direction);
            direction = fmaf(c.momentum, first[i], direction);
        } else if (formula != SGD) {
            float g = c.gain * direction, mean = first[i] = fmaf(g - first[i], c.first_rate, first[i]);
            direction = fmaf(c.at_once, g - mean, mean);
            if (formula == COMPENSATED_ADAM) {
                float square = adam_square(i, g) / (c.root_correction * c.root_correction);
                direction /= sqrtf(fmaf(c.delay * direction, direction, square)) + c.epsilon;
            }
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

// In double precision, as the gradients that need clipping may overflow when squared.
struct Squares {
    double value;
    __device__ Squares merge(Squares other) const { return {value + other.value}; }
};

extern "C" __global__ void norm_parts(unsigned count, Learned parameter, float* norms) {
    double own = 0.0;
    FOR_EACH(i, count) own += double(parameter.sums[i]) * double(parameter.sums[i]);
    Squares total = fold(Squares{own}, 1);
    if (threadIdx.x == 0) norms[blockIdx.x] = float(sqrt(total.value));
}

extern "C" __global__ void add_norm_parts(unsigned count, const float* norms, Clock* c) {
    double own = 0.0;
    FOR_EACH(i, count) own += double(norms[i]) * double(norms[i]);
    Squares total = fold(Squares{own}, 1);
    if (threadIdx.x == 0) c->squares += total.value;
}

extern "C" __global__ void update(unsigned count, Learned parameter, const Clock* clocks) {
    const Clock& c = clocks[0];
    float factor = c.options.largest_norm > 0.0 ? float(c.options.largest_norm / (sqrt(c.squares) + 1e-6)) : 1.0f;
    if (!(factor < 1.0f)) factor = 1.0f;
    FOR_EACH(i, count) {
        parameter.descend(i, factor * parameter.sums[i]);
        parameter.sums[i] = 0.0f;
    }
}
