// Vectors of floats, and complex numbers whose real and imaginary parts lie in separate vectors.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __AVX512F__
#include <immintrin.h>
#endif

namespace ptyjax {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Lanes = float __attribute__((vector_size(4 * kLanes)));
using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
constexpr float kPi = 3.14159265358979f;

constexpr int vectors_for(int floats) { return (floats + kLanes - 1) / kLanes; }
inline Lanes all(float value) { return value - Lanes{}; }
inline Lanes larger(Lanes a, Lanes b) { return a < b ? b : a; }

// Where fewer floats are left than a vector holds, the other lanes read as zero and are not written.
inline Lanes load(const float* from, int left = kLanes) {
  Lanes values = {};
  if (__builtin_expect(left >= kLanes, 1)) {
    std::memcpy(&values, from, sizeof values);
    return values;
  }
#ifdef __AVX512F__
  return _mm512_maskz_loadu_ps(__mmask16((1u << left) - 1), from);
#else
  Lanes some = {};
  for (int lane = 0; lane < left; ++lane) some[lane] = from[lane];
  return some;
#endif
}

inline void store(float* to, Lanes values, int left = kLanes) {
  if (__builtin_expect(left >= kLanes, 1)) return void(std::memcpy(to, &values, sizeof values));
#ifdef __AVX512F__
  _mm512_mask_storeu_ps(to, __mmask16((1u << left) - 1), values);
#else
  const Lanes some = values;
  for (int lane = 0; lane < left; ++lane) to[lane] = some[lane];
#endif
}

inline Lanes lane_numbers() {
  Lanes numbers;
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = float(lane);
  return numbers;
}

inline float sum(Lanes values) {
  float total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += values[lane];
  return total;
}

inline Lanes root(Lanes values) {
  Lanes roots;
  for (int lane = 0; lane < kLanes; ++lane) roots[lane] = std::sqrt(values[lane]);
  return roots;
}

// For positive, normal numbers: x = 2^e m with m near 1, and ln m = 2 artanh((m - 1) / (m + 1)).
inline Lanes logarithm(Lanes x) {
  const uint32_t half_root_two = 0x3F3504F3, one = 0x3F800000;
  const Bits bits = Bits(x) + (one - half_root_two);
  const Lanes exponent = Lanes((bits >> 23) | 0x4B000000) - (0x1p23f + 127);
  const Lanes m = Lanes((bits & 0x7FFFFF) + half_root_two), t = (m - 1) / (m + 1), s = t * t;
  return 0.693147181f * exponent + 2 * t * (1 + s * (1.f / 3 + s * (1.f / 5 + s * (1.f / 7 + s * (1.f / 9)))));
}

template <int... Picks>
inline Lanes shuffle(Lanes a, Lanes b) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(a, b, Picks...);
#else
  return __builtin_shuffle(a, b, Bits{Picks...});
#endif
}

// The lanes of one half of two vectors, taken in turn.
template <int First, int... Lane>
inline Lanes interleaved(Lanes a, Lanes b, std::integer_sequence<int, Lane...>) {
  return shuffle<First + Lane / 2 + Lane % 2 * kLanes...>(a, b);
}

// Each round of interleaving moves one bit of an index from the vector's number to the lane's.
inline void transpose(Lanes (&v)[kLanes]) {
  Lanes t[kLanes];
#if defined(__AVX2__) && !defined(__AVX512F__)
  // AVX2 has no single instruction that interleaves across the halves of a vector.
  for (int n = 0; n < 8; n += 2) {
    t[n] = shuffle<0, 8, 1, 9, 4, 12, 5, 13>(v[n], v[n + 1]);
    t[n + 1] = shuffle<2, 10, 3, 11, 6, 14, 7, 15>(v[n], v[n + 1]);
  }
  Lanes u[kLanes];
  for (int n = 0; n < 8; n += 2) {
    const int first = n / 4 * 4 + n / 2 % 2;
    u[n] = shuffle<0, 1, 8, 9, 4, 5, 12, 13>(t[first], t[first + 2]);
    u[n + 1] = shuffle<2, 3, 10, 11, 6, 7, 14, 15>(t[first], t[first + 2]);
  }
  for (int n = 0; n < 4; ++n) {
    v[n] = shuffle<0, 1, 2, 3, 8, 9, 10, 11>(u[n], u[n + 4]);
    v[n + 4] = shuffle<4, 5, 6, 7, 12, 13, 14, 15>(u[n], u[n + 4]);
  }
#else
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>{};
#pragma GCC unroll 4
  for (int bit = 1; bit < kLanes; bit *= 2) {
#pragma GCC unroll 8
    for (int n = 0; n < kLanes / 2; ++n) {
      t[2 * n] = interleaved<0>(v[n], v[n + kLanes / 2], lanes);
      t[2 * n + 1] = interleaved<kLanes / 2>(v[n], v[n + kLanes / 2], lanes);
    }
    for (int n = 0; n < kLanes; ++n) v[n] = t[n];
  }
#endif
}

struct alignas(2 * sizeof(Lanes)) Complex {
  Lanes re = {}, im = {};

  Complex() = default;
  Complex(Lanes real, Lanes imaginary) : re(real), im(imaginary) {}
  // Left to itself, GCC copies the whole through the stack in half vectors, which takes three times as long.
  Complex(const Complex& z) : re(z.re), im(z.im) {}
  Complex& operator=(const Complex& z) { return re = z.re, im = z.im, *this; }
};

inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
inline Complex operator*(Complex a, Lanes b) { return {a.re * b, a.im * b}; }
inline Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
inline Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
inline Complex times_conj(Complex a, Complex b) { return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im}; }
inline Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
inline Lanes power(Complex a) { return a.re * a.re + a.im * a.im; }

// exp(2πi turns), as the square of the series for half of the angle.
inline Complex phasor(Lanes turns) {
  const float rounder = 0x1.8p23f;
  const Lanes half = kPi * (turns - ((turns + rounder) - rounder)), s = half * half;
  Lanes cosine = all(1), sine = all(1);
  for (int n = 12; n > 0; n -= 2) {
    cosine = 1 - cosine * s * (1.f / float(n * (n - 1)));
    sine = 1 - sine * s * (1.f / float(n * (n + 1)));
  }
  const Complex one = {cosine, sine * half};
  return one * one;
}

}  // namespace ptyjax
