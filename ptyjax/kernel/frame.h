// One frame, from the object's patches to its intensities and back. model/exposure.py is the reference.
//
// The gradient of a complex number z is dL/dRe z + i dL/dIm z.
#pragma once

#include "detector.h"
#include "fourier.h"

namespace ptyjax {

// Pairs are (row, column). A frame is the sum of some shots, each of which holds every mode of the probe.
struct Shot {
  float shift[2], focus[2], tilt[2], weight;
};

struct Model {
  int slices, height, width, modes, rows, columns, shots;
  const float *object[2], *probe[2];  // The real part, and the imaginary one.
  const Shot* between;                // Its shift and focus act from one slice to the next.
  const Shot* to_detector;            // Its focus acts on the way to the detector, in the near field.
  bool near_field;
  bool filters_probe;   // Whether any shot shifts or focuses the probe, or wants the gradient in that.
  bool wants_beam;      // Whether the gradients in the probe and in what a shot does to it are wanted.
  const Complex* beam;  // The modes that hold light: their spectra if `filters_probe`, and otherwise their waves.
};

// What the frames of one group add up.
struct Gradients {
  std::vector<Complex> beam;
  Image background;
  Shot between;
  float taps[6];

  void clear(size_t beam_size, size_t image_size) {
    beam.assign(beam_size, Complex{}), background.assign(image_size, Lanes{});
    between = {}, std::fill_n(taps, 6, 0.f);
  }
};

// The factor exp(-2πi linear u + πi square u²), with one term for each axis, and the gradients in those four numbers.
class Ramp {
 public:
  // u is the frequency in a spectrum, and in a wave the distance from its middle, in windows.
  Ramp(Strips strips, bool spectral) : axis_down_(spectral) {
    for (int side : {strips.length, strips.breadth}) {
      std::vector<Lanes>& u = u_[!u_[0].empty()];
      u.resize(vectors_for(side));
      for (int n = 0; n < side; ++n)
        u[n / kLanes][n % kLanes] = float(spectral ? n - (2 * n >= side) * side : n - side / 2) / float(side);
    }
    down_.resize(2 * kLanes * u_[0].size()), across_.resize(u_[1].size());
  }

  void set(const float* linear, const float* square, float scale) {
    const auto factor = [&](int axis, Lanes u) { return phasor(u * (0.5f * square[axis] * u - linear[axis])); };
    for (size_t n = 0; n < u_[0].size(); ++n) {
      const Complex z = factor(axis_down_, u_[0][n]);
      store(&down_[n * kLanes], z.re), store(&down_[down_.size() / 2 + n * kLanes], z.im);
    }
    for (size_t n = 0; n < u_[1].size(); ++n) across_[n] = factor(!axis_down_, u_[1][n]) * scale;
  }

  // A copy of the pointers, which the compiler can keep in registers.
  struct View {
    const float *re, *im, *u_down;
    const Complex* across;
    const Lanes* u_across;
    int axis_down;
    Lanes moments[4] = {};

    Complex operator[](Point at) const { return across[at.strip] * Complex{all(re[at.down]), all(im[at.down])}; }

    // From the gradient of a wave and that wave, on either side of the ramp.
    void add(Point at, Complex gradient, Complex wave) {
      const Lanes turn = times_conj(gradient, wave).im, a = turn * u_down[at.down], b = turn * u_across[at.strip];
      moments[0] += a, moments[1] += b, moments[2] += a * u_down[at.down], moments[3] += b * u_across[at.strip];
    }

    float linear_gradient(int axis) const { return -2 * kPi * sum(axis == axis_down ? moments[0] : moments[1]); }
    float square_gradient(int axis) const { return kPi * sum(axis == axis_down ? moments[2] : moments[3]); }
  };

  View view() const {
    const float* u = reinterpret_cast<const float*>(u_[0].data());
    return {down_.data(), down_.data() + down_.size() / 2, u, across_.data(), u_[1].data(), axis_down_};
  }

 private:
  int axis_down_;
  std::vector<Lanes> u_[2];
  std::vector<float> down_;
  std::vector<Complex> across_;
};

// The index of a patch's first pixel. A corner outside the object is clamped, as in XLA.
inline int64_t first_pixel(const Model& m, const int32_t* corner) {
  return int64_t{std::clamp(corner[0], 0, m.height - m.rows)} * m.width + std::clamp(corner[1], 0, m.width - m.columns);
}

// Reads a patch of an array that is stored as a real and an imaginary part.
struct Patch {
  const float *re, *im;
  int64_t width;
  int columns;

  Complex operator()(Point at) const {
    const int64_t first = at.down * width + at.strip * kLanes;
    return {load(re + first, columns - at.strip * kLanes), load(im + first, columns - at.strip * kLanes)};
  }
};

// A thread's memory. It keeps every wave of a frame from `expose` for `pull_back`.
class Frame {
 public:
  Frame(int rows, int columns)
      : fourier(rows, columns),
        image(rows * vectors_for(columns)),
        pixels_(float(rows) * float(columns)),
        filter_(fourier.spectrum, true),
        onward_(fourier.spectrum, true),
        arrival_(fourier.spectrum, true),
        tilt_(fourier.wave, false),
        real_(fourier.size) {}

  // Leaves the ideal intensities in `image`.
  void expose(const Model& m, const int32_t* corners, const Shot* shots) {
    waves_.resize(std::max(waves_.size(), size_t(m.shots) * m.modes * (2 * m.slices + m.near_field) * fourier.size));
    std::fill(real_.begin(), real_.end(), Lanes{});
    if (m.slices > 1) onward_.set(m.between->shift, m.between->focus, 1 / pixels_);
    for (int shot = 0; shot < m.shots; ++shot) {
      if (shots[shot].weight == 0) continue;
      aim(m, shots[shot]);
      for (int mode = 0; mode < m.modes; ++mode) transmit(m, corners + 2 * shot, shots[shot], shot, mode);
    }
    copy_image<true>(m);
  }

  // Takes the gradient in the intensities from `image`. Writes those in each shot, and in its patches of each slice.
  void pull_back(const Model& m, const int32_t* corners, const Shot* shots, Shot* shot_gradients,
                 Complex* patch_gradients, Gradients& gradients) {
    copy_image<false>(m);
    for (int shot = 0; shot < m.shots; ++shot) {
      if (shots[shot].weight == 0) continue;
      if (m.shots > 1) aim(m, shots[shot]);
      Complex* own = patch_gradients + size_t(shot) * m.slices * fourier.size;
      for (int mode = 0; mode < m.modes; ++mode)
        return_through(m, corners + 2 * shot, shots[shot], shot, mode, shot_gradients[shot], own, gradients);
    }
  }

  Fourier fourier;
  Image image;

 private:
  void aim(const Model& m, const Shot& shot) {
    const float none[2] = {}, tilt[2] = {-shot.tilt[0], -shot.tilt[1]}, back[2] = {-shot.shift[0], -shot.shift[1]};
    if (m.filters_probe) filter_.set(shot.shift, shot.focus, 1 / pixels_);
    if (m.near_field) arrival_.set(back, m.to_detector->focus, 1 / pixels_);
    if ((tilts_ = tilt[0] != 0 || tilt[1] != 0)) tilt_.set(tilt, none, 1);
  }

  // For each slice, the wave that falls on it and the spectrum that leaves it. In the near field, the image follows.
  Complex* wave(const Model& m, int shot, int mode, int stage) {
    return &waves_[(size_t(shot * m.modes + mode) * (2 * m.slices + m.near_field) + stage) * fourier.size];
  }

  Strips field_strips(const Model& m) const { return m.near_field ? fourier.wave : fourier.spectrum; }

  static Patch patch(const Model& m, const int32_t* corner, int slice) {
    const int64_t first = first_pixel(m, corner) + int64_t{slice} * m.height * m.width;
    return {m.object[0] + first, m.object[1] + first, m.width, m.columns};
  }

  void propagate(const Complex* spectrum, const Ramp& ramp, Complex* to) {
    fourier.inverse([=, factor = ramp.view()](Point at) { return spectrum[at.index] * factor[at]; },
                    [=](Point at, Complex z) { to[at.index] = z; });
  }

  void transmit(const Model& m, const int32_t* corner, const Shot& own, int shot, int mode) {
    const Complex* before = m.beam + size_t(mode) * fourier.size;
    for (int slice = 0; slice < m.slices; ++slice) {
      Complex *falling = wave(m, shot, mode, 2 * slice), *leaving = wave(m, shot, mode, 2 * slice + 1);
      if (slice > 0 || m.filters_probe)
        propagate(before, slice > 0 ? onward_ : filter_, falling);
      else
        std::copy_n(before, fourier.size, falling);
      fourier.forward(
          [=, x = patch(m, corner, slice), tilt = tilt_.view(), tilts = tilts_ && slice == 0](Point at) {
            if (tilts) falling[at.index] = falling[at.index] * tilt[at];
            return falling[at.index] * x(at);
          },
          [=](Point at, Complex z) { leaving[at.index] = z; });
      before = leaving;
    }
    Complex* field = wave(m, shot, mode, 2 * m.slices - 1 + m.near_field);
    if (m.near_field) propagate(before, arrival_, field);
    const float weight = own.weight * (m.near_field ? 1 : 1 / pixels_);
    Lanes* const intensity = real_.data();
    field_strips(m).for_each([=](Point at) { intensity[at.index] += weight * power(field[at.index]); });
  }

  // The adjoint of `propagate`, added to `to` if `Adds`. The view holds the gradients in the ramp.
  template <bool Adds>
  Ramp::View propagate_back(const Complex* gradient, const Ramp& ramp, const Complex* spectrum, Complex* to) {
    Ramp::View factor = ramp.view();
    fourier.forward([=](Point at) { return gradient[at.index]; },
                    [=, &factor](Point at, Complex z) {
                      z = times_conj(z, factor[at]);
                      factor.add(at, z, spectrum[at.index]);
                      to[at.index] = Adds ? to[at.index] + z : z;
                    });
    return factor;
  }

  // Each wave is overwritten by its gradient.
  void return_through(const Model& m, const int32_t* corner, const Shot& own, int shot, int mode, Shot& own_gradient,
                      Complex* patch_gradients, Gradients& gradients) {
    Complex* field = wave(m, shot, mode, 2 * m.slices - 1 + m.near_field);
    const float scale = m.near_field ? 1 : 1 / pixels_, twice = 2 * scale * own.weight;
    const Lanes* gradient = real_.data();
    Lanes weight_gradient = {};
    field_strips(m).for_each([=, &weight_gradient](Point at) {
      weight_gradient += gradient[at.index] * power(field[at.index]);
      field[at.index] = field[at.index] * (twice * gradient[at.index]);
    });
    own_gradient.weight += scale * sum(weight_gradient);
    if (m.near_field) {
      Complex* last = wave(m, shot, mode, 2 * m.slices - 1);
      const Ramp::View arrival = propagate_back<false>(field, arrival_, last, last);
      for (int axis : {0, 1}) own_gradient.shift[axis] -= arrival.linear_gradient(axis);
    }
    for (int slice = m.slices - 1; slice >= 0; --slice) {
      Complex *falling = wave(m, shot, mode, 2 * slice),
              *patch_gradient = patch_gradients + size_t(slice) * fourier.size;
      Ramp::View tilt = tilt_.view();
      fourier.inverse([leaving = wave(m, shot, mode, 2 * slice + 1)](Point at) { return leaving[at.index]; },
                      [=, &tilt, x = patch(m, corner, slice), tilts = tilts_ && slice == 0](Point at, Complex z) {
                        const Complex in_patch = times_conj(z, falling[at.index]), in_wave = times_conj(z, x(at));
                        patch_gradient[at.index] = mode > 0 ? patch_gradient[at.index] + in_patch : in_patch;
                        tilt.add(at, in_wave, falling[at.index]);
                        falling[at.index] = tilts ? times_conj(in_wave, tilt[at]) : in_wave;
                      });
      if (slice > 0) {
        Complex* before = wave(m, shot, mode, 2 * slice - 1);
        add_gradients(propagate_back<false>(falling, onward_, before, before), gradients.between);
      } else if (m.wants_beam) {
        for (int axis : {0, 1}) own_gradient.tilt[axis] -= tilt.linear_gradient(axis);
        const size_t first = size_t(mode) * fourier.size;
        Complex* beam = &gradients.beam[first];
        if (m.filters_probe)
          add_gradients(propagate_back<true>(falling, filter_, m.beam + first, beam), own_gradient);
        else
          std::transform(beam, beam + fourier.size, falling, beam, std::plus<>());
      }
    }
  }

  static void add_gradients(const Ramp::View& ramp, Shot& to) {
    for (int axis : {0, 1}) to.shift[axis] += ramp.linear_gradient(axis), to.focus[axis] += ramp.square_gradient(axis);
  }

  // Between the strips of `real_` and the rows of `image`. The far field is a spectrum, and so lies transposed.
  template <bool ToImage>
  void copy_image(const Model& m) {
    const int width = vectors_for(m.columns), stride = field_strips(m).stride();
    for (int row = 0; row < m.rows; row += kLanes) {
      const int rows = std::min(kLanes, m.rows - row);
      for (int n = 0; n < width; ++n) {
        Lanes block[kLanes], *in_image = &image[row * width + n];
        Lanes* in_strip = &real_[m.near_field ? n * stride + row : row / kLanes * stride + n * kLanes];
        for (int k = 0; k < kLanes; ++k) block[k] = ToImage ? in_strip[k] : k < rows ? in_image[k * width] : Lanes{};
        if (!m.near_field) transpose(block);
        for (int k = 0; k < kLanes; ++k)
          if (!ToImage)
            in_strip[k] = block[k];
          else if (k < rows)
            in_image[k * width] = block[k];
      }
    }
  }

  float pixels_;
  bool tilts_ = false;
  Ramp filter_, onward_, arrival_, tilt_;
  std::vector<Lanes> real_;
  std::vector<Complex> waves_;
};

}  // namespace ptyjax
