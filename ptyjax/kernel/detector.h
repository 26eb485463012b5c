// From ideal intensities to the misfit and back: blur, background and likelihood. model/likelihood.py is the reference.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "lanes.h"

namespace ptyjax {

// `kRandomSigns` stands in for the residual, and shows the curvature. With `kGivenGradient` the counts are the
// gradient.
enum Comparison { kAmplitude, kPoisson, kRandomSigns, kGivenGradient };

struct Detector {
  int rows, columns;
  const float* taps;  // For each axis, what a pixel keeps, and what it gets from one and from two pixels away.
  const float* background;
  Comparison comparison;
  float offset, saturation;
  float haze = 1;  // One frame's factor on the background.

  bool blurs() const { return taps[1] != 0 || taps[2] != 0 || taps[4] != 0 || taps[5] != 0; }
};

// A real frame, each of whose rows fills whole vectors.
using Image = std::vector<Lanes>;

// Blurs an image cyclically along one axis, which is its own adjoint. If it `Learns`, each tap's gradient gains
// <other, its term>. `other` may be `blurred`.
template <int Axis, bool Learns>
void blur(const Detector d, const Image& image, Image& blurred, const Image& other, float* tap_gradients) {
  // Along the rows it reads a copy in which each has two pixels more at either end.
  thread_local std::vector<float> kept;
  const int width = vectors_for(d.columns), wider = width * kLanes + 4;
  const float* const pixels = reinterpret_cast<const float*>(image.data());
  kept.resize(Axis * d.rows * wider);
  float* const lines = kept.data();
  for (int row = 0; Axis && row < d.rows; ++row) {
    float* const line = lines + row * wider + 2;
    for (int n = 0; n < width; ++n) store(line + n * kLanes, image[row * width + n]);
    for (int n : {-2, -1, d.columns, d.columns + 1})
      line[n] = pixels[row * width * kLanes + (d.columns < 2 ? 0 : n < 0 ? n + d.columns : n - d.columns)];
  }
  const float taps[3] = {d.taps[3 * Axis], d.taps[3 * Axis + 1], d.taps[3 * Axis + 2]};
  const Lanes* const others = other.data();
  Lanes *const to = blurred.data(), gradients[3] = {};
  for (int row = 0; row < d.rows; ++row) {
    const float* around[5];
    for (int n = 0, at = (row + 2 * d.rows - 2) % d.rows; n < 5; ++n, at = at + 1 < d.rows ? at + 1 : 0)
      around[n] = Axis ? lines + row * wider + n : pixels + at * width * kLanes;
    for (int n = 0; n < width; ++n) {
      const auto at = [&](int shift) { return load(around[2 + shift] + n * kLanes, d.columns - n * kLanes); };
      const Lanes terms[3] = {at(0), at(-1) + at(1), at(-2) + at(2)};
      for (int tap = 0; Learns && tap < 3; ++tap) gradients[tap] += others[row * width + n] * terms[tap];
      to[row * width + n] = taps[0] * terms[0] + taps[1] * terms[1] + taps[2] * terms[2];
    }
  }
  for (int tap = 0; Learns && tap < 3; ++tap) tap_gradients[3 * Axis + tap] += sum(gradients[tap]);
}

inline Lanes random_signs(uint32_t seed, int first_pixel) {
  Bits bits;
  for (int lane = 0; lane < kLanes; ++lane) bits[lane] = uint32_t(first_pixel + lane);
  bits = seed + bits * 0x85EBCA77u;
  for (uint32_t factor : {0x2C1B3C6Du, 0x297A2D39u}) bits = (bits ^ (bits >> 15)) * factor;
  return bits >> 31 ? all(1) : all(-1);
}

// Half of the Poisson deviance, by its series where the terms cancel. Below zero counts it keeps its gradient.
inline Lanes deviance(Lanes expected, Lanes seen, Lanes excess, float offset) {
  const Lanes series = excess * excess * (0.5f - excess * (1.f / 6 - excess * (1.f / 12 - excess * 0.05f)));
  const Lanes log = logarithm(seen > 0 ? larger(seen / expected, all(1e-30f)) : expected * (1 / offset));
  const Lanes usual = expected * (excess * excess < 9e-4f ? series : (1 + excess) * log - excess);
  return 0.5f * (seen > 0 ? usual : expected - seen * log);
}

// Replaces the image by the misfit's gradient in it, and adds that to the background's. The three sums are the misfit,
// the squared residual of the amplitudes, and the counts. NaN marks a count that was not measured. It returns the
// gradient in the haze.
template <Comparison Kind>
float compare(const Detector d, const float* frame, uint32_t seed, Image& image, Image& background_gradient,
              float* sums) {
  const int width = vectors_for(d.columns);
  Lanes misfit = {}, residual = {}, light = {}, in_haze = {};
  Lanes *const pixels = image.data(), *const gradients = background_gradient.data();
  for (int row = 0; row < d.rows; ++row) {
    for (int n = 0; n < width; ++n) {
      const int first = row * d.columns + n * kLanes, left = d.columns - n * kLanes, index = row * width + n;
      const Lanes stored = load(frame + first, left), counts = stored == stored ? stored : Lanes{};
      if (Kind == kGivenGradient) {
        pixels[index] = counts;
        continue;
      }
      const Lanes background = load(d.background + first, left), model = pixels[index] + d.haze * background;
      const Lanes expected = model + d.offset, seen = counts + d.offset, positive = larger(counts, Lanes{});
      // A saturated pixel says only that the model must reach the limit.
      const auto unused = (stored != stored) | ((model >= d.saturation) & (counts >= d.saturation));
      const Lanes weight = unused | (lane_numbers() >= float(left)) ? Lanes{} : all(1);
      if (Kind == kPoisson) {
        const Lanes excess = (counts - model) / expected;
        misfit += weight * deviance(expected, seen, excess, d.offset);
        pixels[index] = -0.5f * weight * excess;
      } else {
        const Lanes amplitude = root(expected);
        const Lanes miss = Kind == kAmplitude ? amplitude - root(larger(seen, Lanes{})) : random_signs(seed, first);
        misfit += weight * miss * miss;
        pixels[index] = weight * miss / amplitude;
      }
      gradients[index] += d.haze * pixels[index], in_haze += background * pixels[index];
      const Lanes miss = root(larger(model, Lanes{})) - root(positive);
      residual += weight > 0 ? miss * miss : Lanes{};
      light += weight > 0 ? positive : Lanes{};
    }
  }
  sums[0] = sum(misfit), sums[1] = sum(residual), sums[2] = sum(light);
  return sum(in_haze);
}

// Takes a frame's ideal image through the detector, and leaves the misfit's gradient in its place.
inline void detect(const Detector& d, const float* counts, uint32_t seed, Image& image, Image& background_gradient,
                   float* tap_gradients, float* haze_gradient, float* sums) {
  thread_local Image ideal, half;
  if (d.blurs()) {
    ideal.resize(image.size()), half.resize(image.size()), ideal.swap(image);
    blur<1, false>(d, ideal, half, ideal, nullptr), blur<0, false>(d, half, image, half, nullptr);
  }
  constexpr std::array kinds = {compare<kAmplitude>, compare<kPoisson>, compare<kRandomSigns>, compare<kGivenGradient>};
  *haze_gradient = kinds[d.comparison](d, counts, seed, image, background_gradient, sums);
  if (d.blurs())
    blur<0, true>(d, image, half, half, tap_gradients), blur<1, true>(d, half, image, ideal, tap_gradients);
}

}  // namespace ptyjax
