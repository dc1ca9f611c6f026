// The five search workloads for dlib's BFGS and NLopt's L-BFGS: sizes known to the compiler,
// gradients by hand, and OpenMP over the starts. Neither checks that an end is a minimum.
#include <dlib/assert.h>
#include <dlib/test_for_odr_violations.h>
#undef DLIB_USE_BLAS  // a call costs more than these small products
#include <dlib/optimization.h>
#include <nlopt.h>

#include <cmath>
#include <cstdint>

namespace {

constexpr double kGain = 1e-12;  // a search ends at a smaller one
constexpr int kMostSteps = 5000;

template <int n>
struct Rosenbrock {
  static constexpr int kSize = n;
  static double At(const double* x, double* gradient) {
    double total = 0, pull = 0;
    for (int k = 0; k < n - 1; ++k) {
      const double bend = x[k + 1] - x[k] * x[k], miss = 1 - x[k];
      total += 100 * bend * bend + miss * miss;
      gradient[k] = pull - 400 * bend * x[k] - 2 * miss;
      pull = 200 * bend;
    }
    gradient[n - 1] = pull;
    return total;
  }
};

struct Rastrigin {
  static constexpr int kSize = 10;
  static double At(const double* x, double* gradient) {
    double total = 0;
    for (int k = 0; k < kSize; ++k) total += x[k] * x[k] + 10 - 10 * std::cos(2 * M_PI * x[k]);
    for (int k = 0; k < kSize; ++k) gradient[k] = 2 * x[k] + 20 * M_PI * std::sin(2 * M_PI * x[k]);
    return total;
  }
};

struct Hartmann {
  static constexpr int kSize = 6;
  static double At(const double* x, double* gradient) {
    static constexpr double depths[4] = {1, 1.2, 3, 3.2};
    static constexpr double widths[kSize][4] = {{10, 0.05, 3, 17}, {3, 10, 3.5, 8},
                                                {17, 17, 1.7, 0.05}, {3.5, 0.1, 10, 10},
                                                {1.7, 8, 17, 0.1}, {8, 14, 8, 14}};
    static constexpr double centres[kSize][4] = {
        {0.1312, 0.2329, 0.2348, 0.4047}, {0.1696, 0.4135, 0.1451, 0.8828},
        {0.5569, 0.8307, 0.3522, 0.8732}, {0.0124, 0.3736, 0.2883, 0.5743},
        {0.8283, 0.1004, 0.3047, 0.1091}, {0.5886, 0.9991, 0.6650, 0.0381}};
    double wells[4] = {}, total = 0;
    for (int k = 0; k < kSize; ++k)
      for (int w = 0; w < 4; ++w) wells[w] -= widths[k][w] * std::pow(x[k] - centres[k][w], 2);
    for (int w = 0; w < 4; ++w) total -= wells[w] = depths[w] * std::exp(wells[w]);
    for (int k = 0; k < kSize; ++k) {
      gradient[k] = 0;
      for (int w = 0; w < 4; ++w) gradient[k] += 2 * wells[w] * widths[k][w] * (x[k] - centres[k][w]);
    }
    return total;
  }
};

struct Cluster {
  static constexpr int kSize = 39;
  static double At(const double* x, double* gradient) {
    double total = 0;
    std::fill_n(gradient, kSize, 0.0);
    for (int a = 0; a < kSize; a += 3)
      for (int b = 0; b < a; b += 3) {
        const double gap[3] = {x[a] - x[b], x[a + 1] - x[b + 1], x[a + 2] - x[b + 2]};
        const double second = 1 / (gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2]);
        const double sixth = second * second * second;
        const double force = 24 * sixth * (1 - 2 * sixth) * second;
        total += 4 * sixth * (sixth - 1);
        for (int k = 0; k < 3; ++k) gradient[a + k] += force * gap[k], gradient[b + k] -= force * gap[k];
      }
    return total;
  }
};

// `points` holds the starts, and then the answers.
template <class Function>
void ByDlib(double* points, std::int64_t count) {
  typedef dlib::matrix<double, Function::kSize, 1> Vector;
#pragma omp parallel for schedule(dynamic, 16)
  for (std::int64_t row = 0; row < count; ++row) {
    double* own = points + row * Function::kSize;
    Vector x = dlib::mat(own, Function::kSize), gradient;
    // It asks for the gradient right after the value, at the same point.
    const auto value = [&](const Vector& at) { return Function::At(&at(0), &gradient(0)); };
    try {
      dlib::find_min(dlib::bfgs_search_strategy(),
                     dlib::objective_delta_stop_strategy(kGain, kMostSteps), value,
                     [&](const Vector&) { return gradient; }, x, -1e300);
    } catch (const dlib::error&) {
    }
    std::copy_n(&x(0), Function::kSize, own);
  }
}

template <class Function>
void ByNlopt(double* points, std::int64_t count) {
#pragma omp parallel
  {
    nlopt_opt solver = nlopt_create(NLOPT_LD_LBFGS, Function::kSize);
    nlopt_set_min_objective(
        solver, [](unsigned, const double* x, double* g, void*) { return Function::At(x, g); }, 0);
    nlopt_set_ftol_abs(solver, kGain);
    nlopt_set_maxeval(solver, kMostSteps);
    nlopt_set_vector_storage(solver, 10);  // its own choice is megabytes for each start
    double value;
#pragma omp for schedule(dynamic, 16)
    for (std::int64_t row = 0; row < count; ++row)
      nlopt_optimize(solver, points + row * Function::kSize, &value);
    nlopt_destroy(solver);
  }
}

}  // namespace

#define PEERS(name, Function) auto dlib_##name = ByDlib<Function>, nlopt_##name = ByNlopt<Function>

extern "C" {
PEERS(rosen2, Rosenbrock<2>);
PEERS(rosen10, Rosenbrock<10>);
PEERS(rastrigin10, Rastrigin);
PEERS(hartmann6, Hartmann);
PEERS(cluster13, Cluster);
}
