// Reverse-mode derivatives of a short calculation on plain numbers.
#pragma once
#include <cmath>
#include <vector>

namespace tape {
namespace {

struct Step { int first, second; double by_first, by_second; };
using Steps = std::vector<Step>;

// A number, and the step that made it. A constant has none.
struct Number {
    double value = 0;
    Steps* steps = nullptr;
    int index = -1;

    Number(double constant = 0) : value(constant) {}
    Number(double result, const Number& a, double by_a, const Number& b = 0, double by_b = 0) : value(result), steps(a.steps ? a.steps : b.steps) {
        if (steps) index = steps->size(), steps->push_back({a.index, b.index, by_a, by_b});
    }
};

inline Number input(Steps& steps, double value) {
    Number number(value);
    number.steps = &steps, number.index = steps.size();
    steps.push_back({-1, -1, 0, 0});
    return number;
}

inline Number operator+(const Number& a, const Number& b) { return {a.value + b.value, a, 1, b, 1}; }
inline Number operator-(const Number& a, const Number& b) { return {a.value - b.value, a, 1, b, -1}; }
inline Number operator-(const Number& a) { return {-a.value, a, -1}; }
inline Number operator*(const Number& a, const Number& b) { return {a.value * b.value, a, b.value, b, a.value}; }
inline Number operator/(const Number& a, const Number& b) { return {a.value / b.value, a, 1 / b.value, b, -a.value / (b.value * b.value)}; }
inline Number exp(const Number& a) { return {std::exp(a.value), a, std::exp(a.value)}; }
inline Number sqrt(const Number& a) { return {std::sqrt(a.value), a, 0.5 / std::sqrt(a.value)}; }
inline Number sigmoid(const Number& a) { return 1 / (1 + exp(-a)); }

// `by` has a gradient by some of the steps' results. This completes it, back to the inputs.
inline void unwind(const Steps& steps, std::vector<double>& by) {
    for (int i = steps.size(); i--;) {
        if (steps[i].first >= 0) by[steps[i].first] += steps[i].by_first * by[i];
        if (steps[i].second >= 0) by[steps[i].second] += steps[i].by_second * by[i];
    }
}

}  // namespace
}  // namespace tape
