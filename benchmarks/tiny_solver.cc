// The four fitting workloads for Ceres's TinySolver: sizes known to the compiler, derivatives by
// hand, and OpenMP over the curves. There are no error bars.
#include <ceres/tiny_solver.h>

#include <cmath>
#include <cstdint>

namespace {

template <int kPoints, int kParameters>
struct Residuals {
  typedef double Scalar;
  enum { NUM_RESIDUALS = kPoints, NUM_PARAMETERS = kParameters };
  typedef double Column[kPoints];
  const Column* predictors;
  const double* data;
};

struct Gauss : Residuals<25, 5> {
  bool operator()(const double* p, double* misses, double* jacobian) const {
    Column* slopes = reinterpret_cast<Column*>(jacobian);
    const double peak = p[0], per_spread = 1 / p[3], base = p[4];
    for (int k = 0; k < NUM_RESIDUALS; ++k) {
      const double across = (predictors[0][k] - p[1]) * per_spread;
      const double down = (predictors[1][k] - p[2]) * per_spread;
      const double distance2 = across * across + down * down;
      const double shape = std::exp(-0.5 * distance2), steepness = peak * shape * per_spread;
      misses[k] = base + peak * shape - data[k];
      if (!slopes) continue;
      slopes[0][k] = shape;
      slopes[1][k] = steepness * across;
      slopes[2][k] = steepness * down;
      slopes[3][k] = steepness * distance2;
      slopes[4][k] = 1;
    }
    return true;
  }
};

template <int kPoints>
struct Kinetics : Residuals<kPoints, 2> {
  bool operator()(const double* rates, double* misses, double* jacobian) const {
    const double per_gap = 1 / (rates[0] - rates[1]), yield = rates[0] * per_gap;
    for (int k = 0; k < kPoints; ++k) {
      const double time = this->predictors[0][k];
      const double source = std::exp(-rates[0] * time), sink = std::exp(-rates[1] * time);
      const double quotient = (sink - source) * per_gap;
      misses[k] = rates[0] * quotient - this->data[k];
      if (!jacobian) continue;
      jacobian[k] = quotient + yield * (time * source - quotient);
      jacobian[kPoints + k] = yield * (quotient - time * sink);
    }
    return true;
  }
};

// Its predictors are logarithms, which the caller takes once.
struct Power : Residuals<11, 3> {
  bool operator()(const double* p, double* misses, double* jacobian) const {
    Column* slopes = reinterpret_cast<Column*>(jacobian);
    for (int k = 0; k < NUM_RESIDUALS; ++k) {
      const double powers = std::exp(p[1] * predictors[0][k] + p[2] * predictors[1][k]);
      misses[k] = p[0] * powers - data[k];
      if (!slopes) continue;
      slopes[0][k] = powers;
      for (int j = 0; j < 2; ++j) slopes[j + 1][k] = p[0] * powers * predictors[j][k];
    }
    return true;
  }
};

// `parameters` holds the starts, and then the answers.
template <class Model>
void FitAll(const double* x, const double* y, double* parameters, std::int64_t curves) {
  typedef Eigen::Matrix<double, Model::NUM_PARAMETERS, 1> Vector;
#pragma omp parallel for schedule(dynamic, 64)
  for (std::int64_t curve = 0; curve < curves; ++curve) {
    Model model;
    model.predictors = reinterpret_cast<const typename Model::Column*>(x);
    model.data = y + curve * Model::NUM_RESIDUALS;
    ceres::TinySolver<Model> solver;
    solver.options.max_num_iterations = 200;
    solver.options.parameter_tolerance = 1e-7;
    solver.options.function_tolerance = 0;  // Ceres compares it with a change in the data's units
    Eigen::Map<Vector> row(parameters + curve * Model::NUM_PARAMETERS);
    Vector estimate = row;
    solver.Solve(model, &estimate);
    row = estimate;
  }
}

}  // namespace

extern "C" {
auto tiny_gauss = FitAll<Gauss>;
auto tiny_kinetics = FitAll<Kinetics<16>>;
auto tiny_long = FitAll<Kinetics<1000>>;
auto tiny_power = FitAll<Power>;
}
